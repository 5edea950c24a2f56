"""What the checkpoints would have done on the logged rows, and whether the logged propensities agree."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from cramtorch.calling import distributions, policy_calls
from cramtorch.calling.rounding import allowance, distances
from cramtorch.errors import CramError
from cramtorch.importing.checkpoints import Checkpoint, load_weights
from cramtorch.importing.contexts import ContextsOf
from cramtorch.importing.rows import LoggedRows
from cramtorch.importing.schedule import ScheduledStep
from cramtorch.policies.functions import RANDOM_FUNCTION, FunctionPolicy
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree
from cramtorch.tables.table import enumerate_briefly

# Another device or a lower precision moves a probability by up to this share of it.
_RELATIVE_TOLERANCE = 0.02
# Rounding flips the best arm of a near tie in up to this share of the rows.
_MOST_FLIPPED = 0.002
# The policy is called twice on this many rows, to see whether it is random.
_REPEATED_ROWS = 128
FLOAT_ERROR = 1e-6
LIKELY_FAULTS = (
    "Check the order of contexts= and arms=, and that the policy includes all exploration, with its rate in a buffer. "
    "If not every arm was on offer in every row, give the masks with available=."
)


@dataclass(frozen=True)
class ReplayedRows:
    """The rows of the steps that have a checkpoint, in order, and the probabilities that checkpoints give them.

    Attributes:
        rows: (rows,) indices into the log.
        probabilities: (rows, arms) float64 by shift: 0 for the checkpoint that should have acted and, where there
            are propensities to compare, −1 and +1 for its neighbours. NaN where there is no such neighbour.
    """

    rows: np.ndarray
    probabilities: dict[int, np.ndarray]


class Replayer:
    """A private copy of the policy, which takes on one checkpoint after another.

    Args:
        batches: the rows of each step.
        available: (rows, arms) in the policy's order, or None.

    Attributes:
        contexts_of: the first of the contexts' forms that the policy takes.
        n_arms: the most that it has in any step.
    """

    def __init__(
        self,
        policy: nn.Module,
        checkpoints: list[Checkpoint],
        prefix: str | None,
        log: LoggedRows,
        batches: list[np.ndarray],
        available: np.ndarray | None,
    ) -> None:
        self.policy = policy_calls.private_copy(policy_calls.unwrap(policy), torch.device("cpu"), may_be_lazy=True)
        self.checkpoints, self._prefix, self.log, self.available = checkpoints, prefix, log, available
        self._loaded: int | None = None
        self.load(len(checkpoints) - 1)
        self.contexts_of = self._find_form(max(batches, key=len))
        if isinstance(self.policy, FunctionPolicy) and not self.policy.arms:
            rows = max(batches, key=len)
            self.policy.arms = self.policy.output_names(self.contexts(rows), self._mask(rows))
        self._widths: dict[tuple[torch.Size, ...], int] = {}
        self.n_arms = max(map(self.count_arms, batches))
        if available is not None and log.draws is None and available.shape[1] != self.n_arms:
            raise CramError(
                f"available: the log has {available.shape[1]} such columns, but the policy has {self.n_arms} "
                "arms. Name one for each with available=, or list the arms with arms=. If they are no masks, name "
                "them in contexts= or ignore=."
            )

    def check_repeatable(self, rows: np.ndarray) -> None:
        """On the rows of one step. A policy that gives other probabilities each time would fit no log."""
        rows, is_half = rows[:_REPEATED_ROWS], policy_calls.is_half_precision(self.policy, None)
        with torch.no_grad():
            first, second = (
                policy_calls.call(self.policy, self.contexts(rows), self._mask(rows)).clone() for _ in range(2)
            )
        if allowance(is_half).is_exceeded(distances(first, second).nan_to_num(0, 0, 0)):
            fault = (
                "it is random in eval() mode: two calls on the same rows gave different probabilities. Return each "
                "arm's chance, or wrap a module that draws an arm in cramtorch.MonteCarlo."
            )
            raise CramError(f"policy: {RANDOM_FUNCTION if isinstance(self.policy, FunctionPolicy) else fault}")

    def load(self, index: int) -> None:
        if index != self._loaded:
            load_weights(self.policy, self.checkpoints[index], self._prefix)
            self._loaded = index

    def contexts(self, rows: np.ndarray) -> Tree:
        return self._contexts(self.contexts_of, rows)

    def count_arms(self, rows: np.ndarray) -> int:
        """On the rows of one step. The number may change only with the contexts' shapes."""
        shapes = tuple(leaf.shape[1:] for leaf in trees.leaves(self.contexts_of(rows)).values())
        if shapes not in self._widths:
            self._widths[shapes] = self._count_outputs(self.contexts(rows), rows)
        return self._widths[shapes]

    def run(self, index: int, rows: np.ndarray) -> np.ndarray:
        """(rows, arms) float64: a checkpoint's probabilities on some rows of one step."""
        self.load(index)
        name = f"policy, with {self.checkpoints[index].name}"
        try:
            n_arms = self.count_arms(rows)
            mask = None if self.available is None else torch.from_numpy(self.available[rows, :n_arms])
            table = policy_calls.probabilities(
                self.policy, self.contexts(rows), mask, n_arms, name, dtype=torch.float64
            )
        except CramError:
            raise
        except Exception as error:
            raise CramError(
                f"{name}: it fails on the step of {self.log.place(rows[0])} ({_first_line(error)}). Check that "
                "step's contexts."
            ) from error
        return np.pad(table.numpy(), [(0, 0), (0, self.n_arms - n_arms)])

    def replay(self, steps: list[ScheduledStep], with_neighbours: bool) -> ReplayedRows:
        """For steps that have a checkpoint."""
        shifts = (0, -1, 1) if with_neighbours else (0,)
        ends = np.cumsum([0, *(len(step.rows) for step in steps)])
        tables = {shift: np.full((ends[-1], self.n_arms), np.nan) for shift in shifts}
        work = [
            (step.checkpoint + shift, shift, place)
            for place, step in enumerate(steps)
            for shift in shifts
            if step.checkpoint is not None and 0 <= step.checkpoint + shift < len(self.checkpoints)
        ]
        for index, shift, place in sorted(work):
            # A neighbour that diverged does not matter unless it acted.
            with suppress(*[CramError] * bool(shift)):
                tables[shift][ends[place] : ends[place + 1]] = self.run(index, steps[place].rows)
        return ReplayedRows(np.concatenate([np.zeros(0, int), *(step.rows for step in steps)]), tables)

    def _mask(self, rows: np.ndarray) -> torch.Tensor | None:
        return None if self.available is None else torch.from_numpy(self.available[rows])

    def _contexts(self, form: ContextsOf, rows: np.ndarray) -> Tree:
        contexts = policy_calls.as_contexts(form(rows), self.policy)
        if trees.count_rows(contexts) != len(rows):
            raise CramError(
                f"contexts: the function gave {trees.count_rows(contexts):,} rows for {len(rows):,} positions. It "
                "should return the contexts of just those rows of the log."
            )
        return contexts

    def _count_outputs(self, contexts: Tree, rows: np.ndarray) -> int:
        """The values are not checked, since the checkpoint that is loaded may have diverged and never acted."""
        with torch.no_grad():
            output = policy_calls.call(self.policy, contexts, self._mask(rows))
        if distributions.is_distribution(output) != (self.log.draws is not None):
            raise CramError(
                f"log_propensity: the policy returns a {type(output).__name__}. Name a column of log-probabilities "
                "with log_propensity= if it returns a distribution, and only then. Listed arms, and so a Categorical, "
                "take propensity=."
            )
        if self.log.draws:
            return 1
        policy_calls.check_output("policy", output, len(rows), None)
        return output.shape[1]

    def _find_form(self, rows: np.ndarray) -> ContextsOf:
        failures = []
        for form in self.log.contexts.forms:
            contexts = self._contexts(form, rows)
            try:
                self._count_outputs(contexts, rows)
                return form
            except Exception as error:  # A user's module may raise anything.
                failures.append(error)
        if isinstance(failures[0], CramError):
            raise failures[0]
        first = policy_calls.as_contexts(self.log.contexts.forms[0](rows), self.policy)
        shapes = enumerate_briefly([str(tuple(leaf.shape[1:])) for leaf in trees.leaves(first).values()])
        raise CramError(
            f"contexts: the policy fails on {self.log.contexts.description or 'a log without any'}, in shape {shapes} "
            f"({_first_line(failures[0])}). Name its inputs in order with contexts=, as a dict if it takes one, or "
            "set context_shape or context_dtype."
        ) from failures[0]


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def excess_error(replayed: np.ndarray, logged: np.ndarray, rounding: float) -> np.ndarray:
    return np.maximum(abs(replayed - logged) - rounding, 0)


def count_misfits(errors: np.ndarray, logged: np.ndarray) -> int:
    """The rows that differ by more than another device explains; 0 if flipped ties explain them."""
    count = int((errors > _RELATIVE_TOLERANCE * logged).sum())
    return count * (count > max(len(logged) >= 100, _MOST_FLIPPED * len(logged)))


def reconcile(
    log: LoggedRows, replay: ReplayedRows, actions: np.ndarray, saved: str | None, hint: str
) -> tuple[np.ndarray, list[str]]:
    """The probabilities (rows, arms) to store: the checkpoints', but the log has the last word on its action.

    Args:
        hint: a likely cause of any disagreement, as a sentence; or nothing.
    """
    probabilities, index = replay.probabilities[0].copy(), np.arange(len(actions))
    replayed = probabilities[index, actions]
    if log.propensities is None:
        if (replayed <= 0).any():
            raise CramError(
                f"{log.place(replay.rows[replayed.argmin()])}: the step's checkpoint gives this action probability 0, "
                "so it did not draw it. Put all exploration inside the module, and check saved= and the arms' order."
            )
        return probabilities, ["The log has no propensities, so they come from the checkpoints, unchecked."]

    logged = np.minimum(log.propensities[replay.rows], 1)
    rounding = rounding_of(log.propensities)
    errors = {
        shift: excess_error(table[index, actions], logged, rounding) for shift, table in replay.probabilities.items()
    }
    _refuse_shift(errors, logged, saved)
    differs = errors[0] > _RELATIVE_TOLERANCE * logged
    if count_misfits(errors[0], logged):
        row = int(differs.argmax())
        raise CramError(
            f"{log.place(replay.rows[row])}: the logged propensity is {logged[row]:.6g}, but the step's checkpoint "
            f"gives {replayed[row]:.6g}; {differs.sum():,} of {len(logged):,} rows differ.{hint} {LIKELY_FAULTS}"
        )

    # Where the two agree to the log's last digit, the checkpoint's value is the same number with more digits.
    moved = np.flatnonzero((errors[0] > 0) | (replayed <= 0))
    others = probabilities[moved] + np.finfo(float).tiny
    others[np.arange(len(moved)), actions[moved]] = 0
    probabilities[moved] = others / others.sum(1, keepdims=True) * (1 - logged[moved, None])
    probabilities[moved, actions[moved]] = logged[moved]
    notice = f"The logged propensities agree with the checkpoints on {(~differs).sum():,} of {len(logged):,} rows."
    return probabilities, [notice + " On the others, the logged ones are used." * bool(differs.any())]


def rounding_of(logged: np.ndarray) -> float:
    """The error of having been printed with few decimals."""
    decimals = next((count for count in range(2, 7) if np.allclose(logged, logged.round(count), 0, 1e-12)), 7)
    return 0.5 * 10.0**-decimals + FLOAT_ERROR


def _refuse_shift(errors: dict[int, np.ndarray], logged: np.ndarray, saved: str | None) -> None:
    """A policy that changes slowly passes any tolerance when it is off by one, but its neighbour fits far better."""
    for shift in sorted(errors.keys() - {0}):
        known = ~np.isnan(errors[shift])
        own, neighbour = errors[0][known], errors[shift][known]
        fits = (neighbour > _RELATIVE_TOLERANCE * logged[known]).sum() <= _MOST_FLIPPED * known.sum()
        if fits and (own > 10 * neighbour + FLOAT_ERROR).sum() > max(1, 10 * (neighbour > own + FLOAT_ERROR).sum()):
            if shift == -1 and saved != "after":
                cause = "the checkpoint before. Each was saved after learning from its step's batch: set saved=after"
            elif shift == 1 and saved == "after":
                cause = "the next checkpoint. Each was saved before its step's batch was drawn: set saved=before"
            else:
                which, way_out = ("checkpoint before", "Add") if shift == -1 else ("next checkpoint", "Leave out")
                cause = f"the {which}. {way_out} a first checkpoint, or log the propensities before learning"
            raise CramError(
                f"checkpoints: they are off by one step. Each step's logged propensities come from {cause}."
            )
