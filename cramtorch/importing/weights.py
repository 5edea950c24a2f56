"""Loading a checkpoint's tensors into a policy. Nothing in the file is ever run."""

import pickle
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from cramtorch.datasets.tables.table import enumerate_briefly, refusing_damage
from cramtorch.errors import CramError
from cramtorch.importing.checkpoints import Checkpoint

_DEEPEST = 4


def load_weights(policy: nn.Module, checkpoint: Checkpoint, prefix: str | None) -> None:
    """Find the policy's state wherever it lies, as under Lightning's `state_dict` and an attribute's name.

    Args:
        prefix: how the keys' prefix ends, where the checkpoint holds the architecture more than once.
    """
    content = checkpoint.content
    tensors = dict(_flatten(_read(content, checkpoint.name) if isinstance(content, Path) else content))
    expected = policy.state_dict(keep_vars=True)
    if not expected:
        raise CramError("policy: it has no parameters or buffers to load. Keep what it learns in those.")
    # safetensors saves tied weights under one of their names.
    aliases: dict[int, list[str]] = {}
    for key, tensor in expected.items():
        aliases.setdefault(id(tensor), []).append(key)
    found = _find_prefix(list(aliases.values()), tensors, checkpoint.name, prefix)
    state = {key.removeprefix(found): tensor for key, tensor in tensors.items() if key.startswith(found)}
    if surplus := [key for key in state if key not in expected]:
        raise CramError(
            f"policy: {checkpoint.name} holds {enumerate_briefly(surplus)}, which this module lacks. "
            "Pass the architecture that was saved."
        )
    for key, tensor in state.items():
        if tensor.shape != expected[key].shape:
            raise CramError(
                f"policy: {key} has shape {tuple(expected[key].shape)}, but {tuple(tensor.shape)} in "
                f"{checkpoint.name}. Pass the architecture that was saved."
            )
    with refusing_damage(checkpoint.name, "this policy's state"):
        policy.load_state_dict(state, strict=False)


def _read(path: Path, name: str) -> Any:
    if not path.is_file():
        raise CramError(f"checkpoints: {path} does not exist. Check the path.")
    with refusing_damage(name, "a checkpoint"), warnings.catch_warnings(action="ignore"):
        with path.open("rb") as file:
            # The length of a JSON header, and then the header.
            is_safetensors = file.read(9)[4:] == b"\0\0\0\0{"
        if is_safetensors:
            return safetensors.torch.load_file(path)
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            if not (culprit := re.search(r"GLOBAL ([\w.]+)", str(error))):
                raise ValueError("it is neither safetensors nor a file of torch.save") from error
            raise CramError(
                f"{name}: it holds a Python object ({culprit[1]}), and loading that could run code. Save the weights "
                "alone, with torch.save(policy.state_dict(), path), or pass import_log a list of state dicts."
            ) from None


def _flatten(content: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Tensor]]:
    if isinstance(content, Mapping) and depth < _DEEPEST:
        for key, value in content.items():
            if isinstance(value, Tensor):
                # torch.compile adds this to the names of what it wraps.
                yield f"{prefix}{key}".replace("_orig_mod.", ""), value
            else:
                yield from _flatten(value, f"{prefix}{key}.", depth + 1)


def _find_prefix(wanted: list[list[str]], tensors: dict[str, Tensor], name: str, ending: str | None) -> str:
    """The one prefix under which each wanted tensor is present, by one of its names."""
    prefixes = {key[: dot.end()] for key in tensors for dot in re.finditer(r"\.", key)} | {""}
    if ending is not None:
        prefixes = {prefix for prefix in prefixes if f".{prefix}".endswith(f".{ending.strip('.')}.")}
        if not prefixes:
            raise CramError(f"key_prefix: no key of {name} has {ending!r}. It holds {enumerate_briefly([*tensors])}.")

    def lacking(prefix: str) -> Iterator[str]:
        return (keys[0] for keys in wanted if not any(prefix + key in tensors for key in keys))

    complete = sorted(prefix for prefix in prefixes if next(lacking(prefix), None) is None)
    if len(complete) > 1 and "" not in complete:
        raise CramError(
            f"key_prefix: {name} holds this architecture more than once, under {enumerate_briefly(complete)} "
            "Set key_prefix to the one that acted."
        )
    if not complete:
        fewest = min((list(lacking(prefix)) for prefix in sorted(prefixes)), key=len)
        raise CramError(
            f"policy: {name} lacks this module's {enumerate_briefly(fewest)}; it holds "
            f"{enumerate_briefly([*tensors]) or 'no named tensors'}. Pass the architecture that was saved."
        )
    return complete[0]
