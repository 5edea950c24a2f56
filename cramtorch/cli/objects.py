"""Users' classes, imported by the name given on the command line. A name that a store holds is never imported."""

import pkgutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from cramtorch.errors import CramError


def module_factory(key: str, name: Any, kwargs: Mapping[str, Any] | None = None) -> Callable[[], nn.Module]:
    """Builds what `name` (package.module.Class, or a function) gives. The working folder is searched too."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        target = pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise CramError(f"{key}: cannot import {name!r} ({error}). Write it as package.module.Name.") from None

    def build() -> nn.Module:
        try:
            module = target(**(kwargs or {}))
        except TypeError as error:
            raise CramError(f"{key}: cannot build {name} ({error}). Name a function that builds it.") from None
        if not isinstance(module, nn.Module):
            raise CramError(f"{key}: {name} gives a {type(module).__name__}, not a torch.nn.Module.")
        return module

    return build


def network_factory(config: Mapping[str, Any]) -> Callable[[], nn.Module] | None:
    """The user's network, if the config names one."""
    network = config.get("network") or {}
    return module_factory("network.target", network["target"], network.get("kwargs")) if network.get("target") else None
