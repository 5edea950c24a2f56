"""Datasets by the `kind` that their config names."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from cramtorch.datasets.base import Dataset
from cramtorch.datasets.classification import load_bundled
from cramtorch.datasets.clicks import Clicks
from cramtorch.datasets.simulated import Synthetic, Wheel
from cramtorch.datasets.unlisted import PriceShop, SlateShop
from cramtorch.errors import CramError
from cramtorch.validation.settings import refuse_unknown

_BUILT_IN: dict[str, Callable[..., Dataset]] = {
    "synthetic": Synthetic,
    "wheel": Wheel,
    "clicks": Clicks,
    **{name: partial(load_bundled, name) for name in ("digits", "wine", "breast_cancer")},
}
_UNLISTED: dict[str, Callable[..., Any]] = {"prices": PriceShop, "slates": SlateShop}


def built_in_environment(config: Mapping[str, Any]) -> Callable[[], Any] | None:
    """What builds the environment that `config` names, if its actions cannot be listed."""
    settings = dict(config)
    if (kind := settings.pop("kind", None)) not in _UNLISTED:
        return None
    refuse_unknown(settings, inspect.signature(_UNLISTED[kind]).parameters, kind, "dataset.")
    return partial(_UNLISTED[kind], **settings)


def build_dataset(config: Mapping[str, Any]) -> Dataset:
    settings = dict(config)
    kind = settings.pop("kind", None)
    # The readers of tables are imported late: they bring pandas with them.
    if kind == "file":
        from cramtorch.datasets.file import load_file

        return load_file(**settings)
    if kind == "openml":
        from cramtorch.datasets.openml import load_openml

        return load_openml(**settings)
    if kind not in _BUILT_IN:
        known = ", ".join([*_BUILT_IN, *_UNLISTED])
        raise CramError(f"dataset: {kind!r} is not known. Choose from {known}, file and openml.")
    refuse_unknown(settings, inspect.signature(_BUILT_IN[kind]).parameters, kind, "dataset.")
    return _BUILT_IN[kind](**settings)
