"""A store's batches, joined into one tensor for each column."""

import math
import mmap
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cramtorch.errors import CramError
from cramtorch.store.step_file import Bytes, Entry, Header, to_tensor
from cramtorch.structured import trees
from cramtorch.structured.segments import Segment, SegmentedContexts
from cramtorch.structured.trees import Tree
from cramtorch.validation.inputs import as_actions, check_drawable, check_finite, check_probabilities, first_row

_REALS = (torch.float32, torch.float64)
# The types of each column, and how many of the dimensions (rows, arms) it has.
_COLUMNS = {
    "actions": ((torch.int64,), 1),
    "rewards": ((torch.float64,), 1),
    "propensities": ((torch.float64,), 1),
    "probabilities": (_REALS, 2),
    "predictions": (_REALS, 2),
    "available": ((torch.bool,), 2),
    "floor": ((torch.float64,), 0),
}
_OCCASIONAL = {"available", "propensities", "probabilities"}
_ENTRIES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Batches:
    """The rows of a store. Where the number of arms varies, `arms` is the most, and the others are not available.

    Attributes:
        contexts: in segments, each with its own shapes and number of arms.
        actions: (rows,) int64.
        rewards: (rows,) float64, NaN where the reward has not arrived.
        probabilities: (rows, arms), which the actions were drawn from. On a row that is `chosen_only`, the other
            arms have 0.
        predictions: (rows, arms), or None if the policy has no `predict_rewards`.
        available: (rows, arms) bool, or None if every arm always was.
        floor: (steps,) float64, or None if the policy has no `floor`.
        sizes: (steps,) the rows of each step.
        is_masked: whether any step was given a mask.
        chosen_only: (rows,) bool, where only the action's propensity is known; or None if that is nowhere.
    """

    contexts: SegmentedContexts
    actions: Tensor
    rewards: Tensor
    probabilities: Tensor
    sizes: np.ndarray
    predictions: Tensor | None = None
    available: Tensor | None = None
    floor: Tensor | None = None
    is_masked: bool = False
    chosen_only: Tensor | None = None

    def check(self) -> None:
        """What the Recorder checked of each batch, for a store that something else may have written."""
        stride = max(1, _ENTRIES_AT_ONCE // self.probabilities.shape[1])
        for rows in (slice(start, start + stride) for start in range(0, len(self.actions), stride)):
            probabilities = self.probabilities[rows]
            whole = probabilities if self.chosen_only is None else probabilities[~self.chosen_only[rows]]
            if len(whole):
                check_probabilities("probabilities", whole)
            check_drawable(probabilities, as_actions(self.actions[rows], *probabilities.shape), rows.start)
            check_finite("rewards", self.rewards[rows].nan_to_num(0, math.inf, -math.inf))
            if self.predictions is not None:
                check_finite("predictions", self.predictions[rows])


Signature = dict[str, tuple[torch.dtype, tuple[int, ...]]]


def first_difference(first: Signature, second: Signature) -> list[str]:
    """The name of a tensor that differs, and what each side has of it; empty if they are the same."""
    name = next((name for name in first | second if first.get(name) != second.get(name)), None)
    kinds = ("{} of shape {}".format(*side[name]) if name in side else "absent" for side in (first, second))
    return [] if name is None else [name, *kinds]


def context_columns(tree: Tree) -> dict[str, Tensor]:
    """A batch's contexts under the names that they have in its file."""
    if isinstance(tree, Tensor):
        return {"contexts": tree}
    return {f"contexts/{place}": leaf for place, leaf in enumerate(trees.leaves(tree).values())}


class StepColumns(NamedTuple):
    """The columns of one step, with each tensor of its contexts under its path in the tree."""

    fields: dict[str, Entry]
    others: dict[str, Entry]
    structure: Any
    n_rows: int
    n_arms: int

    @classmethod
    def of(cls, header: Header) -> "StepColumns":
        """Raises ValueError if they do not fit together."""
        others = {name: header.entries[name] for name in _COLUMNS if name in header.entries}
        if not {"actions", "rewards"} <= others.keys() or ("probabilities" in others) == ("propensities" in others):
            raise ValueError("a column is missing")
        n_rows, n_arms = math.prod(others["actions"].shape), header.facts.n_arms
        for name, (dtype, shape, _) in others.items():
            dtypes, n_dimensions = _COLUMNS[name]
            if shape != ((n_rows, n_arms)[:n_dimensions] or (1,)) or dtype not in dtypes or min(n_rows, n_arms) < 1:
                raise ValueError(f"its {name} have the wrong shape or type")
        found = header.named("contexts")
        stored = [found.get(name) for name in ([""] if "" in found else map("/{}".format, range(len(found))))]
        paths = trees.leaves(trees.assemble(header.facts.contexts, iter([torch.empty(0)] * len(stored))))
        fields = {path: entry for path, entry in zip(paths, stored, strict=False) if entry}
        if not fields or len(fields) != len(stored) or any(entry.shape[:1] != (n_rows,) for entry in fields.values()):
            raise ValueError("its contexts have the wrong shape")
        return cls(fields, others, header.facts.contexts, n_rows, n_arms)

    @property
    def row_shapes(self) -> dict[str, tuple[int, ...]]:
        return {path: entry.shape[1:] for path, entry in self.fields.items()}


class Schema:
    """What all steps share: their columns' types and numbers of dimensions, and the arms that go with each shape."""

    def __init__(self) -> None:
        self._kinds: dict[str, str] = {}
        self._n_arms: dict[frozenset[tuple[str, tuple[int, ...]]], int] = {}

    @property
    def fields(self) -> list[str]:
        """The paths of the contexts' tensors; none before the first step."""
        return [name for name in self._kinds if name.startswith(trees.ROOT)]

    def n_arms(self, contexts: Tree) -> int | None:
        """That of the earlier steps whose contexts had these shapes, if any had."""
        return self._n_arms.get(frozenset((path, leaf.shape[1:]) for path, leaf in trees.leaves(contexts).items()))

    def check(self, columns: StepColumns) -> None:
        now, before = self._describe(columns), self._kinds
        for name in now | before if before else ():
            is_excused = name in _OCCASIONAL and not (name in now and name in before)
            if now.get(name) != before.get(name) and not is_excused:
                raise CramError(
                    f"{name}: is now {now.get(name, 'absent')}, but was {before.get(name, 'absent')}. "
                    "Every batch must have the same columns."
                )
        if (n_arms := self._n_arms.get(frozenset(columns.row_shapes.items()), columns.n_arms)) != columns.n_arms:
            raise CramError(
                f"contexts: these have {columns.n_arms} arms, but earlier ones of their shape had {n_arms}."
            )

    def add(self, columns: StepColumns) -> None:
        self._kinds |= self._describe(columns)
        self._n_arms[frozenset(columns.row_shapes.items())] = columns.n_arms

    @staticmethod
    def _describe(columns: StepColumns) -> dict[str, str]:
        entries = columns.fields | columns.others
        return {name: f"{entry.dtype} with {len(entry.shape)} dimensions" for name, entry in entries.items()}


class _ColumnBuffer:
    """Bytes that are appended to, in memory up to `limit` and in a temporary file beyond it."""

    def __init__(self, limit: int) -> None:
        self._limit, self._buffer = limit, bytearray()
        self._file: IO[bytes] | None = None

    def append(self, data: bytes) -> None:
        self._buffer += data
        if len(self._buffer) > self._limit:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            self._file.write(self._buffer)
            self._buffer, self._limit = bytearray(), min(self._limit, 2**24)

    def finish(self, dtype: torch.dtype) -> Tensor:
        if self._file is None:
            return to_tensor(self._buffer, dtype, (len(self._buffer) // dtype.itemsize,))
        with self._file:
            self._file.write(self._buffer)
            self._file.flush()
            return torch.frombuffer(mmap.mmap(self._file.fileno(), 0), dtype=dtype)


class Joiner:
    """Joins step files into `Batches`. Files of one layout are cut up together, which matters when they are small."""

    def __init__(self, memory: int) -> None:
        self._buffers: dict[str, _ColumnBuffer] = defaultdict(lambda: _ColumnBuffer(memory))
        self._memory = memory
        self._dtypes: dict[str, torch.dtype] = {}
        # Stretches of steps with one layout, and the rows that were taken from each.
        self._runs: list[tuple[StepColumns, int]] = []
        self._columns: StepColumns | None = None
        self._files: list[Bytes] = []
        self._sizes: list[int] = []

    def add(self, columns: StepColumns, data: Bytes | None) -> None:
        """`data` is the file, at least to the end of its rows; or None to leave them out."""
        if columns is not self._columns or (data and len(self._files) * len(data) > _ENTRIES_AT_ONCE):
            self._cut()
            self._columns = columns
        self._sizes.append(columns.n_rows)
        if data is not None:
            self._files.append(data)

    def finish(self) -> Batches:
        """Raises CramError if a propensity is not one."""
        self._cut()
        flat = {name: self._buffers[name].finish(dtype) for name, dtype in self._dtypes.items()}
        n_arms = max(columns.n_arms for columns, _ in self._runs)
        needs_mask = "available" in flat or any(columns.n_arms < n_arms for columns, _ in self._runs)
        dtype = torch.float64 if "propensities" in flat else flat["probabilities"].dtype
        probabilities, chosen_only = self._per_arm(flat, "probabilities", dtype, n_arms), None
        if "propensities" in flat:
            marks = [torch.full((n_rows,), "propensities" in columns.others) for columns, n_rows in self._runs]
            chosen_only, propensities = torch.cat(marks), flat["propensities"]
            if (row := first_row(~((propensities > 0) & (propensities <= 1)).numpy())) is not None:
                raise CramError(f"propensities: {propensities[row]} is not a probability above 0.")
            actions = as_actions(flat["actions"], len(chosen_only), n_arms)
            probabilities[chosen_only, actions[chosen_only]] = propensities
        predictions = flat.get("predictions")
        return Batches(
            contexts=self._contexts(flat),
            actions=flat["actions"],
            rewards=flat["rewards"],
            probabilities=probabilities,
            sizes=np.array(self._sizes),
            predictions=None if predictions is None else self._per_arm(flat, "predictions", predictions.dtype, n_arms),
            available=self._per_arm(flat, "available", torch.bool, n_arms) if needs_mask else None,
            floor=flat.get("floor"),
            is_masked="available" in flat,
            chosen_only=chosen_only,
        )

    def _cut(self) -> None:
        if self._columns is None:
            return
        for name, (dtype, _, span) in (self._columns.fields | self._columns.others).items():
            self._dtypes[name] = dtype
            self._buffers[name].append(b"".join([data[span] for data in self._files]))
        self._runs.append((self._columns, self._columns.n_rows * len(self._files)))
        self._files = []

    def _per_arm(self, flat: dict[str, Tensor], name: str, dtype: torch.dtype, n_arms: int) -> Tensor:
        """(rows, arms), padded with 0. In a step without a mask, all its arms were available."""
        n_rows = len(flat["actions"])
        if name in flat and flat[name].dtype == dtype and len(flat[name]) == n_rows * n_arms:
            return flat[name].view(n_rows, n_arms)
        padded, at = _ColumnBuffer(self._memory), 0
        for columns, count in self._runs:
            part = torch.zeros(count, n_arms, dtype=dtype)
            if name in columns.others:
                start, at = at, at + count * columns.n_arms
                part[:, : columns.n_arms] = flat[name][start:at].view(count, columns.n_arms)
            elif name == "available":
                part[:, : columns.n_arms] = True
            padded.append(part.numpy().tobytes())
        return padded.finish(dtype).view(n_rows, n_arms)

    def _contexts(self, flat: dict[str, Tensor]) -> SegmentedContexts:
        segments, taken = [], dict.fromkeys(flat, 0)
        # Steps whose rows were left out still give segments, so that every shard knows every shape.
        for (structure, shapes, n_arms), group in groupby(
            self._runs, lambda run: (run[0].structure, run[0].row_shapes, run[0].n_arms)
        ):
            n_rows, tensors = sum(count for _, count in group), []
            for path, shape in shapes.items():
                start, taken[path] = taken[path], taken[path] + n_rows * math.prod(shape)
                tensors.append(flat[path][start : taken[path]].view(n_rows, *shape))
            segments.append(Segment(trees.assemble(structure, iter(tensors)), n_arms))
        return SegmentedContexts(segments)
