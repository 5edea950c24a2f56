"""Running the checkpoints on the logged rows, to learn what they would have done."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch import calling, inputs
from cramtorch.datasets.tables.table import enumerate_briefly
from cramtorch.errors import CramError
from cramtorch.importing.checkpoints import Checkpoint
from cramtorch.importing.columns import LoggedRows
from cramtorch.importing.schedule import Step
from cramtorch.importing.weights import load_weights


@dataclass(frozen=True)
class Replay:
    """The rows of all steps, in order, and the probabilities that checkpoints give them.

    Attributes:
        rows: (rows,) indices into the log.
        probabilities: (rows, arms) float64 by shift: 0 for the checkpoint that should have acted and, where there
            are propensities to compare, −1 and +1 for its neighbours. NaN where there is no such neighbour.
    """

    rows: np.ndarray
    probabilities: dict[int, np.ndarray]

    @property
    def n_arms(self) -> int:
        return self.probabilities[0].shape[1]

    def errors(self, actions: np.ndarray, propensities: np.ndarray) -> dict[int, np.ndarray]:
        """By shift, how far each row's logged propensity is from the probability of its action."""
        return {
            shift: abs(table[np.arange(len(self.rows)), actions] - propensities)
            for shift, table in self.probabilities.items()
        }


class Replayer:
    """A private copy of the policy, which takes on one checkpoint after another."""

    def __init__(
        self,
        policy: nn.Module,
        checkpoints: list[Checkpoint],
        prefix: str | None,
        log: LoggedRows,
        shape: tuple[int, ...],
    ) -> None:
        self.policy = calling.private_copy(calling.unwrap(policy), torch.device("cpu"))
        self.checkpoints, self.prefix, self.log = checkpoints, prefix, log
        try:
            self.contexts = log.contexts.reshape(len(log.contexts), *(shape or (-1,)))
        except ValueError:
            raise CramError(
                f"context_shape: {list(shape)} does not hold the {len(log.context_names):,} columns of the contexts. "
                "Change it, or name the columns with contexts=."
            ) from None

    def load(self, index: int) -> None:
        load_weights(self.policy, self.checkpoints[index], self.prefix)

    def replay(self, steps: list[Step]) -> Replay:
        shifts = (0,) if self.log.propensities is None else (0, -1, 1)
        ends = np.cumsum([len(step.rows) for step in steps])
        work = defaultdict(list)
        for shift in shifts:
            for step, end in zip(steps, ends, strict=True):
                if 0 <= step.checkpoint + shift < len(self.checkpoints):
                    work[step.checkpoint + shift].append((shift, step.rows, end))
        tables: dict[int, np.ndarray] = {}
        for index in sorted(work):
            self.load(index)
            for shift, rows, end in work[index]:
                output = self._run(rows, self.checkpoints[index].name, tables[0].shape[1] if tables else None)
                if shift == 0:
                    inputs.check_probabilities(f"policy, with {self.checkpoints[index].name}", output)
                tables = tables or {shift: np.full((ends[-1], output.shape[1]), np.nan) for shift in shifts}
                tables[shift][end - len(rows) : end] = output.double().numpy()
        return Replay(np.concatenate([step.rows for step in steps]), tables)

    def _run(self, rows: np.ndarray, name: str, n_arms: int | None) -> Tensor:
        contexts = calling.as_contexts(self.contexts[rows], self.policy)
        try:
            with torch.no_grad():
                output = self.policy(contexts)
        except (RuntimeError, IndexError, ValueError) as error:
            names = self.log.context_names
            raise CramError(
                f"contexts: the policy fails on these {len(names):,} columns: {enumerate_briefly(names, 10)} "
                f"({str(error).partition(chr(10))[0]}). Name its inputs in order with contexts=, or set context_shape."
            ) from error
        calling.check_output(f"policy, with {name}", output, len(rows), n_arms)
        return output
