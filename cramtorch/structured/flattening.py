"""Trees of any shapes as one table of numbers, in which rows are equal if and only if their contexts are.

Zeros at the end of a row, and whatever an `attention_mask` hides, count as padding: a text is the same row however
long the others in its batch were. Every sum is exact or sequential, so that this holds to the last bit.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cramtorch.structured import trees
from cramtorch.structured.trees import Tree

_ID_TYPES = (torch.int16, torch.int32, torch.int64)
_CODES, _CODE_WIDTH = 4093, 16
_MOST_ID_FIELDS = 16
_MOST_COLUMNS = 256
_ENTRIES_AT_ONCE = 2**20
_MASK = "attention_mask"
_ODD = 0x2545F4914F6CDD1D


def varying_dimensions(batches: Sequence[Tree]) -> dict[str, list[int]]:
    """For each field, the dimensions after the rows whose length differs between the batches."""
    fields = [trees.leaves(batch) for batch in batches]
    return {
        name: [dim for dim in range(1, leaf.ndim) if len({each[name].shape[dim] for each in fields}) > 1]
        for name, leaf in fields[0].items()
    }


def flatten(batches: Sequence[Tree], varying: dict[str, list[int]] | None = None) -> Tensor:
    """(rows, columns) on the CPU, from trees with the same fields.

    Measurements keep their values, averaged over any dimension whose length varies. IDs and tokens become sums of
    random codes, in whole numbers. The last column is a hash, which tells apart the rows that the others do not.

    Args:
        varying: the `varying_dimensions` of the whole log, if these batches are only a part of it.
    """
    fields, varying = [trees.leaves(batch) for batch in batches], varying or varying_dimensions(batches)
    dtype = torch.float64 if any(leaf.dtype == torch.float64 for leaf in fields[0].values()) else torch.float32
    codes = torch.from_numpy(np.random.default_rng(0).integers(-100, 101, (_CODES + 1, _CODE_WIDTH))).double()
    codes[_CODES] = 0
    parts = []
    for each in fields:
        stride = max(1, _ENTRIES_AT_ONCE // max(1, sum(leaf.shape[1:].numel() for leaf in each.values())))
        for start in range(0, max(1, trees.count_rows(each)), stride):
            chunk = _without_padding({name: each[name][start : start + stride].cpu() for name in varying})
            hashes = torch.stack([_hash(leaf, salt) for salt, leaf in enumerate(chunk.values())]).sum(0)
            columns = [
                _encode(leaf, codes, is_sequence=bool(varying[name]))
                if leaf.dtype in _ID_TYPES
                else _measure(leaf, varying[name])
                for name, leaf in chunk.items()
                if _MASK not in name
            ]
            parts.append(torch.cat([column.to(dtype) for column in (*columns, hashes[:, None] >> 40)], 1))
    return torch.cat(parts)


def _without_padding(fields: dict[str, Tensor]) -> dict[str, Tensor]:
    """A mask hides entries of the fields beside it that start with its shape."""
    for mask_name in [name for name in fields if _MASK in name]:
        parent, hidden = mask_name.rpartition(_MASK)[0], fields[mask_name] == 0
        for name, leaf in fields.items():
            if name.startswith(parent) and leaf.shape[: hidden.ndim] == hidden.shape:
                fields[name] = leaf.masked_fill(hidden.reshape(hidden.shape + (1,) * (leaf.ndim - hidden.ndim)), 0)
    return fields


def _as_columns(leaf: Tensor) -> Tensor:
    return leaf.reshape(len(leaf), leaf.shape[1:].numel())


def _mix(numbers: Tensor) -> Tensor:
    """Scrambles int64 one to one, and keeps 0."""
    mixed = (numbers ^ ((numbers >> 32) & 0xFFFFFFFF)) * _ODD
    return (mixed ^ ((mixed >> 32) & 0xFFFFFFFF)) * _ODD


def _hash(leaf: Tensor, salt: int) -> Tensor:
    """(rows,) a sum over the entries, each weighted by its place."""
    places = torch.tensor(salt + 1)
    for length in leaf.shape[1:]:
        places = _mix(places)[..., None] + torch.arange(length)
    bits = (leaf.double() + 0.0).contiguous().view(torch.int64) if leaf.is_floating_point() else leaf.long()
    return _as_columns(_mix(_mix(bits) * (_mix(places) | 1))).sum(1)


def _encode(leaf: Tensor, codes: Tensor, is_sequence: bool) -> Tensor:
    """A token means the same wherever it stands, while each of a few columns holds IDs of its own kind."""
    ids = _as_columns(leaf).long()
    if not ids.numel():
        return codes.new_zeros(len(ids), _CODE_WIDTH)
    offsets = 0 if is_sequence or ids.shape[1] > _MOST_ID_FIELDS else 1009 * torch.arange(ids.shape[1])
    sums = torch.nn.functional.embedding_bag(torch.where(ids != 0, (ids + offsets) % _CODES, _CODES), codes, mode="sum")
    return (sums / (ids != 0).sum(1, keepdim=True).clamp_min(1).double().sqrt()).round() + 0.0


def _measure(leaf: Tensor, varying: list[int]) -> Tensor:
    fixed = [dim for dim in range(1, leaf.ndim) if dim not in varying]
    n_columns, n_places = (torch.Size([leaf.shape[dim] for dim in dims]).numel() for dims in (fixed, varying))
    values = leaf.permute(0, *fixed, *varying).reshape(len(leaf), n_columns, n_places)
    values = values[:, :: max(1, -(-n_columns // _MOST_COLUMNS))].double().nan_to_num(0, 0, 0)
    if not n_places:
        return values.sum(-1)
    return values.cumsum(-1)[..., -1] / (values != 0).any(1, keepdim=True).sum(-1).clamp_min(1) + 0.0
