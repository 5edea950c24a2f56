"""The live estimate: a Recorder's steps, fed to the confidence sequences in the order in which they were acted on."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import xxhash
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.errors import CramError
from cramtorch.estimators.confidence_sequence import AsymptoticSequence, LiftSequence, ValueSequence
from cramtorch.results import Estimate
from cramtorch.store.reader import Store
from cramtorch.store.step_file import raw_bytes
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree
from cramtorch.validation import inputs
from cramtorch.validation.settings import read_value

_STALLED_STEPS = 100


class Baseline:
    """A copy of the policy that the lift is measured over, as it was when it was given."""

    def __init__(self, policy: nn.Module) -> None:
        policy = policy_calls.unwrap(policy, "baseline")
        state: list[Tensor] = [*policy.parameters(), *policy.buffers()]
        device = state[0].device if state else torch.device("cpu")
        self.module = policy_calls.private_copy(policy, device, "baseline").requires_grad_(False)

    def fingerprint(self) -> str:
        hasher = xxhash.xxh3_64()
        for value in self.module.state_dict().values():
            if isinstance(value, Tensor) and value.layout == torch.strided:
                hasher.update(raw_bytes(value.cpu().contiguous()))
        return hasher.hexdigest()

    def probabilities(self, contexts: Tree, available: Tensor | None, n_arms: int) -> np.ndarray:
        """(rows, arms) float64, over the available arms."""
        contexts = policy_calls.as_contexts(contexts, self.module)
        with policy_calls.autocasting(trees.first_leaf(contexts).device, None):
            table = policy_calls.probabilities(
                self.module, contexts, available, n_arms, "baseline", dtype=torch.float64
            )
        return _exactly_normalised(table)


class Draw(NamedTuple):
    """What the lift needs of a step besides its rewards: the actions, and two tables of (rows, arms) probabilities."""

    actions: np.ndarray
    logged: np.ndarray
    baseline: np.ndarray


class LiveEstimate:
    """Counts a step once it and all earlier ones have every reward, so that the order of arrival cannot matter.

    Attributes:
        n_counted: how many steps that is.
    """

    def __init__(self, reward_range: Any, baseline: nn.Module | None, confidence: float) -> None:
        confidence = read_value("confidence", confidence, float, gt=0, lt=1)
        self.reward_range = None if reward_range is None else _read_range(reward_range)
        if baseline is not None and self.reward_range is None:
            raise CramError("baseline: a live lift needs the rewards' bounds. Give reward_range=(0, 1), say.")
        self.baseline = None if baseline is None else Baseline(baseline)
        self._value: ValueSequence | AsymptoticSequence = AsymptoticSequence(confidence)
        self._lift: LiftSequence | None = None
        if self.reward_range:
            self._value = ValueSequence(*self.reward_range, confidence)
            self._lift = LiftSequence(*self.reward_range, confidence) if self.baseline else None
            # A reward of 0.1 in float32 lies above 0.1.
            low, high = self.reward_range
            self._limits = min(low, float(np.float32(low))), max(high, float(np.float32(high)))
        self.n_counted = 0
        self._draws: dict[int, Draw] = {}
        self._rewards: dict[int, np.ndarray] = {}

    def check_rewards(self, rewards: np.ndarray, step: int, rows: np.ndarray | None = None) -> None:
        if self.reward_range is None:
            return
        if (place := inputs.first_row((rewards < self._limits[0]) | (rewards > self._limits[1]))) is not None:
            raise CramError(
                f"rewards: row {place if rows is None else rows[place]} of step {step} holds {rewards[place]}, outside "
                f"reward_range={self.reward_range}. Nothing was changed. Correct the reward, or reopen the store with "
                "resume=True and a range that holds every possible reward."
            )

    def run_baseline(self, batch: Mapping[str, Any]) -> Draw | None:
        """Apart from `add_step`, since it may refuse the baseline's output, and must do so before a step is stored."""
        if self.baseline is None:
            return None
        logged = _exactly_normalised(batch["probabilities"])
        baseline = self.baseline.probabilities(batch["contexts"], batch.get("available"), logged.shape[1])
        return Draw(batch["actions"].numpy().copy(), logged, baseline)

    def add_step(self, step: int, draw: Draw | None) -> None:
        if draw is not None:
            self._draws[step] = draw

    def complete(self, step: int, rewards: np.ndarray) -> Iterator[int]:
        """Take all the rewards of a step, and yield each step that this lets count, once it does."""
        self._rewards[step] = rewards
        while (ready := self._rewards.pop(self.n_counted + 1, None)) is not None:
            self.n_counted += 1
            self._value.add(ready)
            if self._lift:
                self._lift.add(ready, *self._draws.pop(self.n_counted))
            yield self.n_counted

    def replay(self, store: Store) -> None:
        """Go through a resumed store as its recorder did, one step at a time, which gives the very same numbers."""
        if self.baseline and store.chosen_only_steps.any():
            raise CramError(
                "baseline: a live lift needs every arm's probability, but some steps of this store have only the "
                "chosen arm's. Leave the baseline out, or start a new store."
            )
        for step in range(1, store.n_steps + 1):
            rows = store.step_rows(step - 1)
            rewards = store.rewards[rows].numpy().copy()
            self.check_rewards(rewards, step)
            if self.baseline:
                contexts, n_arms = store.contexts(rows).segments[0]
                batch = {"contexts": contexts, "actions": store.actions[rows]}
                for name in ("probabilities", "available") if store.is_masked else ("probabilities",):
                    if (table := store.table(name, rows)) is not None:
                        batch[name] = table[:, :n_arms]
                self.add_step(step, self.run_baseline(batch))
            if not np.isnan(rewards).any():
                list(self.complete(step, rewards))

    def estimates(self) -> dict[str, Estimate]:
        """Without a range, the one key is "asymptotic_value", and is absent until there are rows enough."""
        value = self._value.estimate()
        found = {"value" if self.reward_range else "asymptotic_value": value} if value else {}
        if self._lift:
            found["lift_over_baseline"] = self._lift.estimate()
        return found

    def warn_if_stalled(self) -> None:
        if len(self._rewards) >= max(_STALLED_STEPS, self.n_counted / 4):
            warnings.warn(
                f"cramtorch: the live estimate ends at step {self.n_counted}, since step {self.n_counted + 1} still "
                "waits for a reward, long after later ones came. recorder.pending lists the rows. If silence means "
                '"no click", observe a 0.',
                stacklevel=3,
            )


def _exactly_normalised(probabilities: Tensor) -> np.ndarray:
    table = probabilities.cpu().numpy().astype(np.float64)
    table /= (table @ np.ones(table.shape[1]))[:, None]
    return table


def _read_range(given: Any) -> tuple[float, float]:
    ends = given.tolist() if isinstance(given, np.ndarray | Tensor) else given
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise CramError(f"reward_range: {given!r} is not a pair. Give the lowest and highest reward, as in (0, 1).")
    if any(isinstance(end, float) and math.isinf(end) for end in ends):
        raise CramError(f"reward_range: {given!r} has no bound. Cap the rewards, and give the cap.")
    low, high = (read_value("reward_range", end, float) for end in ends)
    if low >= high:
        raise CramError(f"reward_range: {given!r} does not rise. Give the lowest reward, and then a higher one.")
    return low, high
