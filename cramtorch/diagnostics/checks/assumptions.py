"""The five checks of a single run, each in the form that its log allows."""

from functools import partial

from cramtorch.diagnostics.checks.actions import ActionsCheck
from cramtorch.diagnostics.checks.conditions import Conditions
from cramtorch.diagnostics.checks.fresh_rows import check_fresh_rows
from cramtorch.diagnostics.checks.overlap import BASELINE_NAMES, OverlapCheck
from cramtorch.diagnostics.checks.propensities import DrawnWeights, PropensitiesCheck, check_weights
from cramtorch.diagnostics.checks.ratios import RatiosCheck
from cramtorch.estimators.inputs import EstimatorInputs
from cramtorch.estimators.registry import STABLE
from cramtorch.logs.chunks import Accumulator, Chunk
from cramtorch.results import Check


class Assumptions(Accumulator):
    """Args:
    has_gaps: whether the log lacks early checkpoints or some arms' probabilities, as an imported one may. Then the
        overlap is judged by the weights that were drawn.
    first_lift_step: for such a log, the first step on which a lift is scored.
    has_headline: for such a log, whether its last checkpoint is valued.

    Attributes:
        has_contexts: False for arrays, and for a log that was imported without them.
    """

    def __init__(self, inputs: EstimatorInputs, has_gaps: bool, first_lift_step: int, has_headline: bool) -> None:
        log, self._encoder = inputs.log, inputs.encoder
        self._log, self._has_headline = log, has_headline
        self.has_contexts = self._encoder is not None and not (has_gaps and self._encoder.is_blank)
        self.conditions = Conditions(inputs, self._encoder if self.has_contexts else None)
        self._actions = ActionsCheck(inputs) if log.space.is_listed else RatiosCheck(inputs)
        self._propensities = PropensitiesCheck(log) if log.has_chosen_only_steps else None
        self._overlap = None if has_gaps or not log.space.is_listed else OverlapCheck(inputs)
        self._drawn_weights: dict[str, DrawnWeights] = {}
        if has_gaps:
            for name, baseline in (inputs.baselines or {}).items():
                policy = partial(Chunk.shared, make=baseline)
                self._drawn_weights[BASELINE_NAMES[name]] = DrawnWeights(log, policy, first_lift_step)
        if has_gaps and has_headline:
            last = inputs.anchors.target
            self._drawn_weights[f"the final policy ({STABLE})"] = DrawnWeights(
                log, partial(Chunk.policy, step=last), last
            )

    def add_chunk(self, chunk: Chunk) -> None:
        for check in (self.conditions, self._actions, self._propensities, self._overlap, *self._drawn_weights.values()):
            if check:
                check.add_chunk(chunk)

    def finish(self, abandoned: float, arm_names: list[str] | None, fresh_rows: Check | None) -> dict[str, Check]:
        """Args:
        abandoned: as in `WeightSummary`; 0 if cram was not computed.
        fresh_rows: that check's outcome, if it is known from how the rows were drawn.
        """
        fresh_rows, conditions = fresh_rows or self._check_fresh_rows(), self.conditions.checks(arm_names)
        if isinstance(self._actions, RatiosCheck):
            conditions["same_arms"] = Check(None, "The actions are not listed arms, so none can be followed over time.")
            return {
                "actions": self._actions.actions(),
                "fresh_rows": fresh_rows,
                **conditions,
                "overlap": self._actions.overlap(),
            }
        actions, since = self._actions.finish(), int(self.conditions.since)
        if actions.passed and self._propensities:
            actions = self._propensities.finish(arm_names)
        if self._overlap:
            overlap = self._overlap.finish(since, abandoned)
        else:
            faults = [weights.fault(name, since * self._has_headline) for name, weights in self._drawn_weights.items()]
            overlap = check_weights([fault for fault in faults if fault])
        return {"actions": actions, "fresh_rows": fresh_rows, **conditions, "overlap": overlap}

    def warnings(self) -> list[str]:
        """What puts a lift in doubt, but fails no check."""
        return self._actions.warnings() if isinstance(self._actions, RatiosCheck) else []

    def _check_fresh_rows(self) -> Check:
        if self._encoder is None:
            return NO_CONTEXTS_IN_ARRAYS
        if not self.has_contexts:
            return Check(None, "The log has no contexts, so rows that were used twice cannot be seen.")
        return check_fresh_rows(self._log, self._encoder)


NO_CONTEXTS_IN_ARRAYS = Check(None, "Arrays hold no contexts, so rows that were used twice cannot be seen.")
