"""A run's checkpoints: finding them, putting them in order, and loading their tensors. Nothing in a file is run."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from cramtorch.calling.copying import materialize
from cramtorch.errors import CramError
from cramtorch.importing.times import as_moment
from cramtorch.importing.weight_files import AS_FUNCTION, read_tensors
from cramtorch.tables.table import enumerate_briefly, refusing_damage

_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt", ".bin", ".tar")
_FORMS = "Give a file, a folder, a pattern such as run/policy_*.pt, or a list or a dict by step of files or state dicts"
_NUMBER = r"[0-9]{1,30}"


@dataclass(frozen=True)
class Checkpoint:
    """A file, or a state dict in memory.

    Attributes:
        number: the number or moment in its name that gave it its place, if one did.
        is_keyed: whether the user gave that number, as its step.
    """

    name: str
    content: Path | Mapping[str, Any]
    number: int | None = None
    is_keyed: bool = False


def find_checkpoints(given: Any) -> tuple[list[Checkpoint], list[str]]:
    """The checkpoints from first to last, and a notice of files that were passed over.

    Args:
        given: a file, a folder, a pattern or a state dict; or a list, or a mapping by step, of files or state dicts.
    """
    if isinstance(given, str | os.PathLike):
        return _search(Path(given).expanduser())
    if isinstance(given, Mapping):
        numbers = [None if isinstance(item, Tensor) else _step_of(key) for key, item in given.items()]
        if not any(number is not None for number in numbers):
            return [Checkpoint("the checkpoint", given)] if given else [], []
        if None in numbers or len(set(numbers)) < len(numbers):
            raise CramError(f"checkpoints: the keys should be distinct steps or dates, not {[*given][:6]}. {_FORMS}.")
        ranked = sorted(zip(numbers, given, strict=True))
        return [replace(_describe(key, given[key]), number=number, is_keyed=True) for number, key in ranked], []
    if isinstance(given, nn.Module):
        return [Checkpoint("the checkpoint", given.state_dict())], []
    if not isinstance(given, Iterable):
        raise CramError(f"checkpoints: {given!r} is not understood. {_FORMS}.")
    listed = [_describe(index, item) for index, item in enumerate(given)]
    paths = [checkpoint.content for checkpoint in listed if isinstance(checkpoint.content, Path)]
    names = _distinguishing_names(paths)
    # A list from glob or listdir is in no useful order; one with names like first.pt is in the user's own.
    if len(paths) == len(listed) and len(set(map(_pattern, names))) == 1 and len(set(paths)) == len(paths):
        return _in_order(paths), []
    return listed, []


def _step_of(key: Any) -> int | None:
    return int(key) if isinstance(key, Integral) or (isinstance(key, str) and key.isdecimal()) else as_moment(key)


def _describe(index: Any, item: Any) -> Checkpoint:
    if isinstance(item, str | os.PathLike):
        return Checkpoint(str(item), Path(item).expanduser())
    if isinstance(item, nn.Module):
        item = item.state_dict()
    if not isinstance(item, Mapping):
        raise CramError(
            f"checkpoints[{index}]: a {type(item).__name__} is neither a file nor a state dict. {_FORMS}; "
            "or, for a policy from outside PyTorch, functions from contexts to probabilities."
        )
    return Checkpoint(f"checkpoints[{index}]", item)


def _search(where: Path) -> tuple[list[Checkpoint], list[str]]:
    if where.is_file():
        return _in_order([where]), []
    if where.is_dir():
        paths = [path for path in where.rglob("*") if path.suffix.lower() in _SUFFIXES]
    else:
        paths = [Path(path) for path in glob.glob(str(where))]  # noqa: PTH207 (Path.glob takes no absolute pattern)
    paths = sorted(path for path in paths if path.is_file() and not path.name.startswith("."))
    names = dict(zip(paths, _distinguishing_names(paths), strict=True))
    numbered = [path for path in paths if re.search(_NUMBER, names[path])]
    if len(paths) == 1:
        return _in_order(paths), []
    if not numbered:
        raise _none_numbered(where, list(names.values()))
    unnumbered = enumerate_briefly([name for name in names.values() if not re.search(_NUMBER, name)])
    return _in_order(numbered), [f"Passed over, as having no number: {unnumbered}."] if unnumbered else []


def _none_numbered(where: Path, names: list[str]) -> CramError:
    if names:
        return CramError(
            f"checkpoints: no number in the names of {enumerate_briefly(names)} gives their order. Give one of them, "
            "or a list in order."
        )
    if not where.is_dir():
        return CramError(f"checkpoints: nothing is at {where.absolute()}. {_FORMS}.")
    others = enumerate_briefly(sorted({path.suffix for path in where.rglob("*.*") if path.is_file()}))
    return CramError(
        f"checkpoints: {where} has no {', '.join(_SUFFIXES[:4])} files{f', only {others}' if others else ''}. For "
        f"PyTorch's weights under another name, give a pattern such as run/policy_*. For another library's model: "
        f"{AS_FUNCTION}."
    )


def _distinguishing_names(paths: list[Path]) -> list[str]:
    """Each path below the folder that all share, whose own digits mean nothing."""
    absolute = [path.absolute() for path in paths]
    folder = os.path.commonpath([path.parent for path in absolute]) if paths else ""
    return [path.relative_to(folder).as_posix() for path in absolute]


def _pattern(name: str) -> str:
    return re.sub(r"(?<==)-?[0-9]+(\.[0-9]+)?|[0-9]+", "*", name.removesuffix(Path(name).suffix))


def _in_order(paths: list[Path]) -> list[Checkpoint]:
    names = _distinguishing_names(paths)
    if len(patterns := sorted(set(map(_pattern, names)))) > 1:
        raise CramError(
            f"checkpoints: the files form more than one series: {enumerate_briefly(patterns)}. "
            "Give a pattern that matches the policy's alone, or a list in order."
        )
    # Lightning's names may hold a score too, which must not decide the order.
    steps = re.findall(rf"^.*step[=_-]?({_NUMBER})", "\n".join(names), re.MULTILINE)
    moments = {name: moment for name in names if (moment := as_moment(name)) is not None}
    if len(set(steps)) == len(names):
        keys = [[int(step)] for step in steps]
    elif len(set(moments.values())) == len(names):
        keys = [[moments[name]] for name in names]
    else:
        keys = [[int(number) for number in re.findall(_NUMBER, name)] for name in names]
    ranked = sorted(zip(keys, names, paths, strict=True))
    for (key, name, _), (next_key, next_name, _) in pairwise(ranked):
        if key == next_key:
            raise CramError(f"checkpoints: {name} and {next_name} have the same number. Give a pattern for one kind.")
    return [Checkpoint(name, path, key[-1] if key else None) for key, name, path in ranked]


def load_weights(policy: nn.Module, checkpoint: Checkpoint, prefix: str | None) -> None:
    """Find the policy's state wherever it lies, as under Lightning's `state_dict` and an attribute's name.

    Args:
        prefix: how the keys' prefix ends, where the checkpoint holds the architecture more than once.
    """
    tensors = read_tensors(checkpoint.content, checkpoint.name)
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
    materialize(policy, {key: tensor.shape for key, tensor in state.items()})
    for key, tensor in state.items():
        if tensor.shape != expected[key].shape:
            raise CramError(
                f"policy: {key} has shape {tuple(expected[key].shape)}, but {tuple(tensor.shape)} in "
                f"{checkpoint.name}. Pass the architecture that was saved."
            )
    with refusing_damage(checkpoint.name, "this policy's state"):
        policy.load_state_dict(state, strict=False)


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
