"""Contexts of any shape and type, reduced to a few features and to which rows are equal."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cramtorch.logs.chunks import Chunk
from cramtorch.logs.devices import large_zeros, upload
from cramtorch.logs.log import Log
from cramtorch.structured.flattening import flatten

_MOST_FEATURES = 32
# Wider tables pass through a fixed random projection first.
_MOST_COLUMNS = 128
_MOST_DEVIATIONS = 5
# Means, spreads and principal axes come from about this many evenly spaced rows.
_SAMPLE_ROWS = 30_000
_ENTRIES_AT_ONCE = 2**18
# The features of all rows are kept if they take at most this many bytes, and computed again for each use if not.
CACHE_BYTES = 2**27
_ID_TYPES = (torch.int16, torch.int32, torch.int64)


class FeatureEncoder:
    """It depends on no action and no reward, so a model of earlier rows may use it.

    Args:
        read_table: gives (..., rows, columns) for a range of this shard's rows, which may be empty. By default it
            reads the log's contexts.

    Attributes:
        identities: (..., rows) int64, from 1 on and equal for equal contexts, with 0 for a context that occurs once;
            None if no context repeats.
        n_identities: more than the largest of them.
        is_one_id: whether a context is a single integer, so that its features say nothing of other contexts.
        is_blank: whether all contexts are the same, as in a log that was imported without them.
    """

    def __init__(self, log: Log, read_table: Callable[[slice], Tensor] | None = None) -> None:
        self._log, self._read_table = log, read_table or log.source.context_table
        first_row = read_rows(log, self._read_table, np.zeros(1, int))
        self._holds_ids, self._width = first_row.dtype in _ID_TYPES, first_row.shape[-1]
        self.is_one_id = self._holds_ids and self._width == 1
        # Measuring from the first row keeps a feature with a large offset accurate in float32.
        self._origin = first_row.to(torch.promote_types(first_row.dtype, torch.float32)).nan_to_num(0, 0, 0)

        fingerprints, sample, columns = self._read_once()
        self.identities, self.n_identities = _number_repeats(log, fingerprints)
        self._mean = sample.mean(-2, keepdim=True)
        spreads = (sample - self._mean).square_().mean(-2, keepdim=True).sqrt()
        self._scales = spreads.reciprocal().nan_to_num_(0, 0, 0)
        self._axes = _principal_axes(self._standardise(sample))
        self.n_features = min(sample.shape[-1], _MOST_FEATURES)
        self._features = None if columns is None else self._encode(columns)

    @cached_property
    def is_blank(self) -> bool:
        return not self._scales.any()

    def features(self, rows: slice) -> Tensor:
        """(..., rows, features) float32 on the log's device, centred, with a mean variance of about 1."""
        if self._features is not None:
            return self._features[..., rows, :]
        return self._encode(self._columns(self._read_table(rows)))

    def of_chunk(self, chunk: Chunk) -> Tensor:
        return self.features(chunk.rows)

    def _read_once(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each row's fingerprint, the columns of a sample from all shards, and the columns of all rows if they fit."""
        log, n_rows = self._log, self._log.rewards.shape[-1]
        stride = -(-log.n_rows // _SAMPLE_ROWS)
        no_rows = self._columns(self._origin[..., :0, :].long() if self._holds_ids else self._origin[..., :0, :])
        fits = log.leading.numel() * log.n_rows * no_rows.shape[-1] * no_rows.element_size() <= CACHE_BYTES
        kept = no_rows.new_empty(*log.leading, n_rows, no_rows.shape[-1]) if fits else None
        fingerprints = large_zeros((*log.leading, n_rows), torch.int64, self._origin.device)
        samples, sample_numbers = [no_rows], [np.zeros(0, int)]
        for rows in log.ranges(_ENTRIES_AT_ONCE // max(1, self._origin.numel())):
            table, numbers = self._read_table(rows), log.row_numbers(rows)
            fingerprints[..., rows] = _fingerprints(table)
            places = np.flatnonzero(numbers % stride == 0)
            sample_numbers.append(numbers[places] // stride)
            if kept is None:
                samples.append(self._columns(table.index_select(-2, upload(places, table.device))))
            else:
                kept[..., rows, :] = self._columns(table)
                samples.append(kept[..., rows, :].index_select(-2, upload(places, log.device)))
        sample = torch.cat(samples, -2).movedim(-2, 0)
        sample = log.gather(sample, np.concatenate(sample_numbers), -(-log.n_rows // stride)).movedim(0, -2)
        return fingerprints, sample, kept

    def _columns(self, table: Tensor) -> Tensor:
        """(..., rows, at most `_MOST_COLUMNS`) float32, on the log's device."""
        device = self._log.device
        if self._holds_ids:
            # An ID's size means nothing, so it stands for a random code. The last column is a hash.
            codes = flatten([table.flatten(0, -2)])[:, :-1]
            return upload(codes.reshape(*table.shape[:-1], codes.shape[-1]), device)
        moved = upload((table.to(self._origin.dtype) - self._origin).float().nan_to_num_(0, 0, 0), device)
        return moved if self._width <= _MOST_COLUMNS else moved @ self._projection

    @cached_property
    def _projection(self) -> Tensor:
        matrix = np.random.default_rng(0).standard_normal((self._width, _MOST_COLUMNS), np.float32)
        return upload(matrix, self._log.device)

    def _standardise(self, columns: Tensor) -> Tensor:
        standard = (columns - self._mean).mul_(self._scales).nan_to_num_(0, 0, 0)
        return standard.clamp_(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)

    def _encode(self, columns: Tensor) -> Tensor:
        standard = self._standardise(columns)
        return standard if self._axes is None else standard @ self._axes


def read_rows(log: Log, read: Callable[[slice], Tensor], numbers: np.ndarray) -> Tensor:
    """(..., len(numbers), columns): the rows with these ascending numbers, from whichever shards have them.

    Args:
        read: gives (..., rows, columns) for a range of this shard's rows, which may be empty.
    """
    steps = (log.n_rows - log.rows_left).searchsorted(numbers, "right") - 1
    is_mine = log.shards.owns(steps)
    my_rows = (numbers - (log.n_rows - log.rows_left)[steps] + log.starts[steps])[is_mine]
    parts = [read(slice(0, 0))]
    for rows in log.ranges(_ENTRIES_AT_ONCE // max(1, log.leading.numel() * parts[0].shape[-1])):
        wanted = my_rows[slice(*my_rows.searchsorted((rows.start, rows.stop)))]
        if len(wanted):
            table = read(slice(int(wanted[0]), int(wanted[-1]) + 1))
            parts.append(table.index_select(-2, upload(wanted - wanted[0], table.device)))
    return log.gather(torch.cat(parts, -2).movedim(-2, 0), np.flatnonzero(is_mine), len(numbers)).movedim(0, -2)


def _fingerprints(table: Tensor) -> Tensor:
    """(..., rows) a hash of each row's bits. Integer sums wrap around exactly, so equal rows never differ."""
    if table.is_floating_point():
        table = table.contiguous().view({2: torch.int16, 4: torch.int32, 8: torch.int64}[table.element_size()])
    first_factors, second_factors = upload(
        np.random.default_rng(0).integers(2**63, size=(2, table.shape[-1])) | 1, table.device
    )
    mixed = table.long() * first_factors
    return mixed.bitwise_xor_(mixed >> 32).mul_(second_factors).sum(-1)


def _number_repeats(log: Log, fingerprints: Tensor) -> tuple[Tensor | None, int]:
    """`identities` and `n_identities`, from this shard's fingerprints."""
    numbers = log.row_numbers(log.rows_of(0)) if log.shards.count > 1 else np.zeros(0, int)
    everyones = log.gather(fingerprints.movedim(-1, 0), numbers, log.n_rows).movedim(0, -1).cpu().numpy()
    # Sorting without the order is several times faster, and settles the usual case.
    ordered = np.sort(everyones)
    is_repeat = ordered[..., 1:] == ordered[..., :-1]
    if not is_repeat.any():
        return None, 1
    equals_last, equals_next = (np.pad(is_repeat, [(0, 0)] * len(log.leading) + [side]) for side in ((1, 0), (0, 1)))
    ordered_identities = (equals_next & ~equals_last).cumsum(-1, out=ordered)
    ordered_identities *= equals_last | equals_next
    identities = np.empty_like(ordered_identities)
    np.put_along_axis(identities, everyones.argsort(), ordered_identities, -1)
    own = identities[..., numbers] if log.shards.count > 1 else identities
    return upload(own, log.device), int(identities.max()) + 1


def _principal_axes(standard: Tensor) -> Tensor | None:
    """(..., columns, features), strongest first, for components whose mean variance is 1; None for few columns."""
    if standard.shape[-1] <= _MOST_FEATURES:
        return None
    variances, axes = torch.linalg.eigh((standard.mT @ standard).double() / standard.shape[-2])
    scale = variances[..., None, -_MOST_FEATURES:].mean(-1, keepdim=True).clamp_min(1e-12).rsqrt()
    return (axes[..., -_MOST_FEATURES:].flip(-1) * scale).float()
