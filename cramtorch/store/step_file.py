"""One step as a safetensors file.

After the header come `checksum` and three sections, each with a checksum of its own, so that any one can be read
alone: the batch's rows, the changed rows of large tensors (patches), and whole tensors of the checkpoint. A file of
format 1 has one checksum for everything.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
import xxhash
from torch import Tensor

from cramtorch.calling.policy_calls import plain_name

POLICY, PATCH_ROWS, PATCH_VALUES = "policy/", "patch_rows/", "patch_values/"
ROWS, PATCHES, WHOLES = range(3)
DTYPES = {
    "BOOL": torch.bool,
    "U8": torch.uint8,
    "I8": torch.int8,
    "I16": torch.int16,
    "I32": torch.int32,
    "I64": torch.int64,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F32": torch.float32,
    "F64": torch.float64,
}
AUTOCAST_TYPES = ("float16", "bfloat16")
_DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}
_WORD = 8
CHECKSUM_BYTES = 4 * _WORD

Bytes = bytes | bytearray | memoryview


class Entry(NamedTuple):
    """Where a tensor lies in its file."""

    dtype: torch.dtype
    shape: tuple[int, ...]
    span: slice


@dataclass(frozen=True)
class StepFacts:
    """What a step's metadata says.

    Attributes:
        contexts: their structure, as `trees.describe` gives it.
        saved: whether the step has a checkpoint. The tensors that it leaves out are as in the checkpoint before.
        autocast: the type that the policy was called under, if any.
        copies: whole tensors that equal another one of this step, with that one's name.
    """

    contexts: Any
    n_arms: int
    saved: bool
    autocast: str | None = None
    copies: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Header:
    """Attributes:
    sections: where ROWS, PATCHES and WHOLES lie; None in format 1.
    size: the bytes of the whole file.
    """

    entries: dict[str, Entry]
    facts: StepFacts
    sections: tuple[slice, ...] | None
    size: int

    def named(self, prefix: str) -> dict[str, Entry]:
        return {name.removeprefix(prefix): entry for name, entry in self.entries.items() if name.startswith(prefix)}

    def span(self, section: int) -> slice:
        """The bytes that must be read to verify a section; in format 1, the whole file."""
        return self.sections[section] if self.sections else slice(0, self.size)

    def is_authentic(self, data: Bytes, seed: int) -> bool:
        """Of the file's start, up to its first section; in format 1, of all of it.

        The seed ties the file to its store and its step.
        """
        start = self.entries["checksum"].span.start
        stop = self.sections[ROWS].start if self.sections else self.size
        hasher = xxhash.xxh3_64(data[:start], seed)
        hasher.update(data[start + _WORD : stop])
        return data[start : start + _WORD] == hasher.digest()

    def checksums(self, data: bytes) -> tuple[bytes, ...]:
        """Those of the sections, from the file's start."""
        span = self.entries["checksum"].span
        return tuple([data[at : at + _WORD] for at in range(span.start + _WORD, span.stop, _WORD)])


def header_length(data: Bytes) -> int:
    """With the number that gives it."""
    return _WORD + int.from_bytes(data[:_WORD], "little")


def parse_header(text: bytes) -> Header:
    """From the first `header_length` bytes of a file. Raises ValueError unless they are well-formed."""
    try:
        header = json.loads(text[_WORD:])
        metadata = header.pop("__metadata__")
        entries, size = _read_entries(header, len(text))
        is_first_format = "step" not in metadata
        if entries["checksum"][:2] != (torch.uint8, (_WORD,) if is_first_format else (4, _WORD)):
            raise ValueError("it has no checksum")
        if is_first_format:
            # Its `elsewhere` points to each unchanged tensor's latest version, which is where they are looked for.
            entries = {plain_name(name): entry for name, entry in entries.items()}
            return Header(entries, StepFacts("tensor", entries["probabilities"].shape[1], saved=True), None, size)
        facts = StepFacts(**json.loads(metadata["step"]))
        if (type(facts.n_arms), type(facts.saved)) != (int, bool) or facts.autocast not in (None, *AUTOCAST_TYPES):
            raise ValueError("its metadata makes no sense")
        sections = _find_sections(entries, len(text))
        entries |= {POLICY + name: entries[POLICY + original] for name, original in facts.copies.items()}
        return Header(entries, facts, sections, size)
    except (LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"its header makes no sense: {error}") from None


def _read_entries(header: dict[str, Any], offset: int) -> tuple[dict[str, Entry], int]:
    """The tensors in their order, in which they must leave no gap; and where the last one ends."""
    entries, at = {}, 0
    for name, entry in sorted(header.items(), key=lambda item: item[1]["data_offsets"]):
        dtype, shape = DTYPES[entry["dtype"]], tuple(entry["shape"])
        if not all(type(length) is int and 0 <= length < 2**48 for length in shape):
            raise ValueError(f"{name} has no shape")
        stop = at + math.prod(shape) * dtype.itemsize
        if entry["data_offsets"] != [at, stop] or math.prod(filter(None, shape)) >= 2**60:
            raise ValueError(f"{name} does not fill its place")
        entries[name], at = Entry(dtype, shape, slice(offset + at, offset + stop)), stop
    return entries, offset + at


def _section_of(name: str) -> int:
    if name.startswith("padding/"):
        return int(name.removeprefix("padding/"))
    return WHOLES if name.startswith(POLICY) else PATCHES if name.startswith((PATCH_ROWS, PATCH_VALUES)) else ROWS


def _find_sections(entries: dict[str, Entry], offset: int) -> tuple[slice, ...]:
    spans = [(_section_of(name), entry.span) for name, entry in entries.items() if name != "checksum"]
    edges = [offset + CHECKSUM_BYTES]
    for section in (ROWS, PATCHES, WHOLES):
        own = [span for index, span in spans if index == section]
        edges.append(edges[-1] + sum(span.stop - span.start for span in own))
        if any(span.start < edges[-2] or span.stop > edges[-1] for span in own):
            raise ValueError("its tensors are out of order")
    if edges[-1] != max(entry.span.stop for entry in entries.values()):
        raise ValueError("its tensors are out of order")
    return tuple(map(slice, edges, edges[1:]))


class StepEncoder:
    """Lays a step out. The next steps mostly have the same layout, and only fill it anew."""

    def __init__(self) -> None:
        self._layout: object = None

    def encode(self, tensors: Mapping[str, Tensor], facts: StepFacts, seed: int) -> tuple[Header, list[Bytes]]:
        """The file's header and its parts, which share the memory of the tensors, contiguous ones on the CPU."""
        layout = [(name, tensor.dtype, tensor.shape) for name, tensor in tensors.items()], facts
        if layout != self._layout:
            self._lay_out(tensors, facts)
            self._layout = layout
        parts: list[Bytes] = []
        checksums = b""
        for names, padding in self._order:
            hasher = xxhash.xxh3_64()
            for part in (*(raw_bytes(tensors[name]) for name in names), memoryview(bytes(padding))):
                hasher.update(part)
                parts.append(part)
            checksums += hasher.digest()
        return self._header, [self._text, xxhash.xxh3_64_digest(self._text + checksums, seed), checksums, *parts]

    def _lay_out(self, tensors: Mapping[str, Tensor], facts: StepFacts) -> None:
        header: dict[str, Any] = {"__metadata__": {"step": json.dumps(vars(facts), separators=(",", ":"))}}
        at = 0

        def place(name: str, dtype: torch.dtype, shape: tuple[int, ...]) -> None:
            nonlocal at
            start, at = at, at + math.prod(shape) * dtype.itemsize
            header[name] = {"dtype": _DTYPE_NAMES[dtype], "shape": shape, "data_offsets": [start, at]}

        place("checksum", torch.uint8, (4, _WORD))
        self._order: list[tuple[list[str], int]] = []
        # Wide types first, and padding after each section, keep every tensor aligned.
        widest_first = sorted(tensors, key=lambda name: -tensors[name].element_size())
        for section in (ROWS, PATCHES, WHOLES):
            names = [name for name in widest_first if _section_of(name) == section]
            for name in names:
                place(name, tensors[name].dtype, tuple(tensors[name].shape))
            self._order.append((names, padding := -at % _WORD))
            if padding:
                place(f"padding/{section}", torch.uint8, (padding,))
        text = json.dumps(header, separators=(",", ":")).encode()
        text += b" " * (-len(text) % _WORD)
        self._text = len(text).to_bytes(_WORD, "little") + text
        self._header = parse_header(self._text)


def raw_bytes(tensor: Tensor) -> memoryview:
    """Of a contiguous tensor on the CPU, without a copy."""
    # `reshape` would keep the odd stride of a single element, which `view` refuses.
    flat = tensor.as_strided((tensor.numel(),), (1,))
    return flat.view(torch.uint8).numpy().data if len(flat) else memoryview(b"")


def to_tensor(buffer: bytearray, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    """A tensor that shares the buffer's memory."""
    return torch.frombuffer(buffer, dtype=dtype).view(shape) if buffer else torch.empty(shape, dtype=dtype)
