"""Which shortcut suits a module, and how many rows to give a call. One traced call on a few rows decides both."""

from dataclasses import dataclass
from enum import Enum

from cramtorch.execution.reloading import Trace
from cramtorch.execution.tracing import Source

# The share of the work that must be frozen, in a call on so many rows.
_LEAST_FROZEN_SHARE, _TYPICAL_ROWS = 0.3, 1024
# An operation must write about this many numbers to hide Python's cost for it.
_LEAST_OPERATION_WORK = 2**16
# Work that no row enters, such as a learned item tower's, should take about a tenth of a call at most.
_ROW_TO_FIXED_WORK = 8
# Either reason may make a call this much larger than the cache would have it.
_MOST_GROWTH = 8


class Shortcut(Enum):
    NONE = "plain calls"
    BROADCASTING = "broadcasting"
    STACKING = "stacked checkpoints"
    REPLAYING = "replays"
    FROZEN_WORK = "frozen work once"


@dataclass(frozen=True)
class Plan:
    """What a trial call showed. All sizes are for one checkpoint and one row of the trial's contexts.

    Attributes:
        row_bytes: the memory in use at a time.
        context_bytes: of the contexts. Wider contexts are taken to need more memory in proportion.
        fewest_rows: a call on fewer rows is mostly overhead.
        has_frozen_work: whether enough of the work on rows is the same for every checkpoint.
        is_faster_replayed: whether a replay pays even on one thread: for convolutions, or work that it leaves out.
        is_faster_shared: whether replays pay on several threads. They do not where a table of many arms is the work.
    """

    row_bytes: int
    context_bytes: int
    fewest_rows: int
    has_frozen_work: bool
    is_faster_replayed: bool
    is_faster_shared: bool

    @classmethod
    def from_trial(cls, trial: Trace, n_rows: int, context_bytes: int) -> "Plan":
        costs, program = trial.costs, trial.program
        frozen_row_work = costs.work.get(Source.ROWS, 0) / n_rows
        row_work = max(1, frozen_row_work + costs.work.get(Source.ROWS | Source.CHECKPOINT, 0) / n_rows)
        constant_work = costs.work.get(Source.NOTHING, 0)
        fixed_work = constant_work + costs.work.get(Source.CHECKPOINT, 0)
        worth_sparing = _LEAST_FROZEN_SHARE * (row_work * _TYPICAL_ROWS + fixed_work)
        frozen_work = frozen_row_work * _TYPICAL_ROWS + (0 if program else constant_work)
        least_work = max(_LEAST_OPERATION_WORK * costs.n_operations, _ROW_TO_FIXED_WORK * fixed_work)
        # A call that could not be traced at all is given a cautious guess.
        row_bytes = costs.row_bytes // n_rows or 16 * (context_bytes + trial.output.nbytes // n_rows)
        return cls(
            row_bytes=max(1, row_bytes),
            context_bytes=context_bytes,
            fewest_rows=int(least_work / row_work),
            has_frozen_work=frozen_work >= worth_sparing,
            is_faster_replayed=program is not None and (program.has_convolutions or constant_work >= worth_sparing),
            is_faster_shared=program is not None and 4 * trial.output.nbytes < costs.row_bytes,
        )

    def fitting_rows(self, call_bytes: int, context_bytes: int) -> int:
        """How many rows, times checkpoints, take `call_bytes`."""
        return max(1, call_bytes * self.context_bytes // (self.row_bytes * context_bytes))

    def call_rows(self, call_bytes: int, context_bytes: int) -> int:
        fitting = self.fitting_rows(call_bytes, context_bytes)
        return max(fitting, min(self.fewest_rows, _MOST_GROWTH * fitting))
