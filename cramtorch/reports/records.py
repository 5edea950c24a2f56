"""Dataclasses to strict JSON and back, in files that are there whole or not at all."""

import dataclasses
import json
import math
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from cramtorch.errors import CramError

Record = TypeVar("Record")


def write_atomically(path: Path, content: bytes) -> Path:
    # TensorBoard reads any file with "tfevents" in its name, so the draft is not named after its target.
    draft = path.parent / f".{uuid.uuid4().hex}.draft"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        raise CramError(f"{path}: cannot be written ({error.strerror}). Choose another place for it.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
    return path


def plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no NaN or infinity, so they become None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return plain(value.tolist()) if hasattr(value, "tolist") else str(value)


def write_record(record: object, path: Path) -> Path:
    return write_atomically(path, (json.dumps(plain(record), indent=1, allow_nan=False) + "\n").encode())


def read_record(kind: type[Record], path: Path) -> Record:
    """The file's contents as a `kind`, with the type of every field checked. Unknown fields are ignored."""
    try:
        return _rebuild(kind, json.loads(path.read_bytes()), "its contents")
    except OSError as error:
        raise CramError(f"{path}: cannot be read ({error.strerror}). Give a folder that cramtorch wrote.") from error
    except (ValueError, RecursionError, OverflowError) as error:
        raise CramError(
            f"{path}: damaged, or not written by cramtorch ({error}). Repeat the command that made it."
        ) from error


def _rebuild(kind: Any, value: Any, place: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is float and (value is None or type(value) in (int, float)):
        return math.nan if value is None else float(value)
    if kind is Any or type(value) is kind:
        return value
    if origin is UnionType:
        return None if value is None else _rebuild(arguments[0], value, place)
    if origin is list and isinstance(value, list):
        return [_rebuild(arguments[0], item, place) for item in value]
    if origin is dict and isinstance(value, dict):
        return {key: _rebuild(arguments[1], item, repr(key)) for key, item in value.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        for field in dataclasses.fields(kind):
            if field.name not in value and field.default is field.default_factory is dataclasses.MISSING:
                raise ValueError(f"{field.name!r} is missing")
        hints = get_type_hints(kind)
        return kind(**{name: _rebuild(hints[name], value[name], repr(name)) for name in hints if name in value})
    raise ValueError(f"unexpected {type(value).__name__} in {place}")
