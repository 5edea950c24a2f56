"""What a checkpoint must store, given the one before: nothing of a tensor that is the same, and of a large one in which
few rows changed, those rows. Hashes stand in for the earlier checkpoint, so that no second model is kept in memory.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
import xxhash
from torch import Tensor

from cramtorch.store.step_file import PATCH_ROWS, PATCH_VALUES, POLICY, raw_bytes

_LARGE_BYTES = 2**15
_COPY_BYTES = 2**12
# What it costs to find and apply a patch at all, as so many bytes.
_PATCH_BYTES = 2**9
_WORDS_AT_ONCE = 2**15


class Remembered(NamedTuple):
    """A tensor as it was last stored.

    Attributes:
        row_hashes: None unless it is large.
        debt: the cost of the patches since it was last stored whole.
    """

    fingerprint: bytes
    row_hashes: np.ndarray | None
    debt: int


@dataclass
class Changes:
    """The tensors and the `copies` of a step's file, and what to remember once that is written."""

    tensors: dict[str, Tensor] = field(default_factory=dict)
    copies: dict[str, str] = field(default_factory=dict)
    remembered: dict[str, Remembered] = field(default_factory=dict)


def remember(tensor: Tensor, patch_sizes: Iterable[int]) -> Remembered:
    """For a tensor of a store that is resumed, with the bytes of each patch since it was stored whole."""
    return Remembered(_fingerprint(tensor), _hash_rows(tensor), sum(size + _PATCH_BYTES for size in patch_sizes))


def find_changes(state: Mapping[str, Tensor], before: Mapping[str, Remembered]) -> Changes:
    """A tensor is stored whole again once its patches add up to its size: no version takes over twice that to load."""
    changes = Changes()
    originals: dict[tuple[bytes, torch.dtype, torch.Size], str] = {}
    for name, given in state.items():
        tensor, is_parameter = given.detach().cpu().contiguous(), isinstance(given, torch.nn.Parameter)
        fingerprint, last = _fingerprint(tensor), before.get(name)
        if last and last.fingerprint == fingerprint:
            changes.remembered[name] = last
            continue
        row_hashes = _hash_rows(tensor)
        if last and row_hashes is not None:
            rows = torch.from_numpy(np.flatnonzero(row_hashes != last.row_hashes))
            cost = _PATCH_BYTES + rows.nbytes + len(rows) * tensor[0].nbytes
            if len(rows) and cost <= min(tensor.nbytes // 2, tensor.nbytes - last.debt):
                changes.tensors |= {PATCH_ROWS + name: rows, PATCH_VALUES + name: tensor[rows]}
                changes.remembered[name] = Remembered(fingerprint, row_hashes, last.debt + cost)
                continue
        changes.remembered[name] = Remembered(fingerprint, row_hashes, 0)
        original = originals.setdefault((fingerprint, tensor.dtype, tensor.shape), name)
        if original != name and tensor.nbytes >= _COPY_BYTES:
            changes.copies[name] = original
        else:
            # Another thread's optimiser must not change the bytes between their checksum and their write.
            may_change = tensor.data_ptr() == given.data_ptr() and (last or given.requires_grad or not is_parameter)
            changes.tensors[POLICY + name] = tensor.clone() if may_change else tensor
    return changes


def _fingerprint(tensor: Tensor) -> bytes:
    return xxhash.xxh3_128_digest(raw_bytes(tensor))


def _hash_rows(tensor: Tensor) -> np.ndarray | None:
    """Multilinear hashes: words of at most 32 bits, times random 64-bit numbers, summed."""
    if tensor.nbytes < _LARGE_BYTES or len(tensor) < 2:
        return None
    width = next(width for width in (4, 2, 1) if tensor[0].nbytes % width == 0)
    words = np.frombuffer(raw_bytes(tensor), f"u{width}").reshape(len(tensor), -1)
    weights = np.random.default_rng(0).integers(2**64, size=words.shape[1], dtype=np.uint64) | np.uint64(1)
    stride = max(1, _WORDS_AT_ONCE // words.shape[1])
    return np.concatenate([words[at : at + stride].astype(np.uint64) @ weights for at in range(0, len(words), stride)])
