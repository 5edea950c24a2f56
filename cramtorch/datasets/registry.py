"""Datasets by the `kind` that their config names."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

from cramtorch.datasets.base import Dataset
from cramtorch.datasets.classification import load_bundled
from cramtorch.datasets.simulated import Synthetic, Wheel
from cramtorch.errors import CramError

_BUILT_IN: dict[str, Callable[..., Dataset]] = {
    "synthetic": Synthetic,
    "wheel": Wheel,
    **{name: partial(load_bundled, name) for name in ("digits", "wine", "breast_cancer")},
}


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
        raise CramError(f"dataset: {kind!r} is not known. Choose from {', '.join(_BUILT_IN)}, file and openml.")
    known = inspect.signature(_BUILT_IN[kind]).parameters
    for key, value in settings.items():
        if key not in known:
            raise CramError(f"dataset.{key}: is not a setting of {kind}, which has {', '.join(known)}.")
        if isinstance(value, bool) or not isinstance(value, Real):
            raise CramError(f"dataset.{key}: is {value!r}. Give a number.")
    return _BUILT_IN[kind](**settings)
