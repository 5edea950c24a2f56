"""Finding a run's checkpoints and putting them in order."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from cramtorch.datasets.tables.table import enumerate_briefly
from cramtorch.errors import CramError

_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt", ".bin", ".tar")
_FORMS = "Give a folder, a pattern such as run/policy_*.pt, or a list of files or state dicts"
_NUMBER = r"[0-9]{1,30}"


@dataclass(frozen=True)
class Checkpoint:
    """A file, or a state dict in memory.

    Attributes:
        number: the number in its name that gave it its place, if one did.
    """

    name: str
    content: Path | Mapping[str, Any]
    number: int | None = None


def find_checkpoints(given: Any) -> tuple[list[Checkpoint], list[str]]:
    """The checkpoints from first to last, and a notice of files that were passed over.

    Args:
        given: a folder or a pattern; a list of files or state dicts; or a mapping from numbers to either.
    """
    if isinstance(given, str | os.PathLike):
        return _search(Path(given).expanduser())
    if isinstance(given, Mapping):
        if not all(isinstance(number, int) for number in given):
            raise CramError(f"checkpoints: this is one state dict, and cram needs that of every step. {_FORMS}.")
        return [_describe(number, given[number]) for number in sorted(given)], []
    if not isinstance(given, Iterable):
        raise CramError(f"checkpoints: {given!r} is not understood. {_FORMS}.")
    listed = [_describe(index, item) for index, item in enumerate(given)]
    paths = [checkpoint.content for checkpoint in listed if isinstance(checkpoint.content, Path)]
    names = _distinguishing_names(paths)
    # A list from glob or listdir is in no useful order; one with names like first.pt is in the user's own.
    if len(paths) == len(listed) and len(set(map(_pattern, names))) == 1 and len(set(paths)) == len(paths):
        return _in_order(paths), []
    return listed, []


def _describe(index: int, item: Any) -> Checkpoint:
    if isinstance(item, str | os.PathLike):
        return Checkpoint(str(item), Path(item).expanduser())
    if not isinstance(item, Mapping):
        raise CramError(f"checkpoints[{index}]: a {type(item).__name__} is neither a file nor a state dict. {_FORMS}.")
    return Checkpoint(f"checkpoints[{index}]", item)


def _search(where: Path) -> tuple[list[Checkpoint], list[str]]:
    if where.is_file():
        raise CramError(f"checkpoints: {where} is one file, and cram needs the policy of every step. {_FORMS}.")
    if where.is_dir():
        paths = [path for path in where.rglob("*") if path.suffix.lower() in _SUFFIXES]
    else:
        paths = [Path(path) for path in glob.glob(str(where))]  # noqa: PTH207 (Path.glob takes no absolute pattern)
    paths = sorted(path for path in paths if path.is_file() and not path.name.startswith("."))
    names = dict(zip(paths, _distinguishing_names(paths), strict=True))
    numbered = [path for path in paths if re.search(_NUMBER, names[path])]
    if not numbered:
        raise CramError(f"checkpoints: {where} has no numbered {', '.join(_SUFFIXES[:4])} files. {_FORMS}.")
    unnumbered = enumerate_briefly([name for name in names.values() if not re.search(_NUMBER, name)])
    return _in_order(numbered), [f"Passed over, as having no number: {unnumbered}."] if unnumbered else []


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
    if len(set(steps)) == len(names):
        keys = [[int(step)] for step in steps]
    else:
        keys = [[int(number) for number in re.findall(_NUMBER, name)] for name in names]
    ranked = sorted(zip(keys, names, paths, strict=True))
    for (key, name, _), (next_key, next_name, _) in pairwise(ranked):
        if key == next_key:
            raise CramError(f"checkpoints: {name} and {next_name} have the same number. Give a pattern for one kind.")
    return [Checkpoint(name, path, key[-1] if key else None) for key, name, path in ranked]
