"""Evaluation of an imported log that lacks early checkpoints, or the other arms' probabilities, or both.

It gives the mixture and the checks; the headline where there is a checkpoint; and the lifts by the one or the other.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from cramtorch.calling.policy_calls import uniform_like
from cramtorch.diagnostics.checks.actions import check_actions
from cramtorch.diagnostics.checks.conditions import Conditions
from cramtorch.diagnostics.checks.propensities import check_propensities, check_weights
from cramtorch.errors import CramError
from cramtorch.estimators.log import Log, Tile
from cramtorch.estimators.mixture_lift import mixture_lifts
from cramtorch.estimators.protocol import Evidence, WantedRows
from cramtorch.estimators.recurrence import Recurrence
from cramtorch.estimators.registry import ESTIMATORS, MIXTURE, STABLE
from cramtorch.evaluation.findings import as_estimate, build_findings
from cramtorch.evaluation.pipeline import Measurements, compare_with_log, lift_baselines
from cramtorch.evaluation.settings import EvaluationSettings
from cramtorch.execution.tiles import TileSource
from cramtorch.results import Check, Findings

_BASELINES = {"lift_over_uniform": "uniform", "lift_over_first": "first", "lift_over_baseline": "baseline"}


class _SomePolicies(TileSource):
    """Those of a source that are named, which may be none."""

    def __init__(self, log: Log, source: TileSource | None, steps: np.ndarray) -> None:
        super().__init__(log)
        self._source, self.saved_steps = source, steps

    def sweep(self, steps: np.ndarray, wanted: WantedRows) -> Iterator[Tile]:
        assert self._source is not None
        return self._source.sweep(steps, wanted)


def evaluate_partial(
    log: Log,
    source: TileSource | None,
    settings: EvaluationSettings,
    baseline: Tensor | None,
    fresh_rows: Check,
    arm_names: list[str] | None,
) -> Findings:
    """Args:
    source: None where there is no checkpoint.
    """
    saved = np.zeros(0, int) if source is None else source.saved_steps
    saved = np.arange(log.n_steps) if saved is None else saved
    # A checkpoint beside rows without its probabilities had learned from them, and never acted.
    acted = saved[~log.chosen_only_steps[saved]]
    policies = _SomePolicies(log, source, acted)
    if log.contexts is not None and not log.total(log.contexts.features.any().double()):
        fresh_rows = Check(None, "The log has no contexts, so rows that were used twice cannot be seen.")
    has_contexts = fresh_rows.passed is not None
    filled = replace(log, probabilities=log.filled_evenly(), contexts=log.contexts if has_contexts else None)
    conditions = Conditions(filled, policies)

    baselines = lift_baselines(policies, baseline) if settings.questions else {}

    targets = {MIXTURE: ESTIMATORS[MIXTURE].target(log.batch_sizes, settings.mixture_share)}
    window = min(targets[MIXTURE])
    if len(saved):
        targets = {STABLE: {int(saved[-1]) + (saved[-1] not in acted): 1.0}} | targets
    found = Measurements(np.array([1, *targets[STABLE]] if len(saved) else [window]))
    # Neither estimator reads the recurrence, or the settings of the published ones.
    shared = Recurrence(log, np.array([window])), settings.confidence, settings.variance, settings.split_weights
    evidence = Evidence(log, source or policies, *shared, conditions.since, baselines or None)
    for name in filter(settings.wants, targets):
        if estimator := ESTIMATORS[name].build(evidence, targets[name]):
            found.estimators[name], found.targets[name], found.estimates[name] = (
                estimator,
                targets[name],
                estimator.finish(),
            )
    missing = _describe_missing(log, saved, acted)
    if not found.estimates:
        raise CramError(f"estimators: none of those asked for can be given, or the rows are too few. {missing}")
    if source and len(acted):
        found.agreement = compare_with_log(
            source, acted[np.unique(np.linspace(0, len(acted) - 1, 10).astype(int))], settings
        )

    first = max(int(conditions.since), 1) if STABLE in found.estimates else window
    valued = {
        f"the {_BASELINES[name]} policy ({name})": (first, each[int(log.starts[first]) :])
        for name, each in baselines.items()
    }
    if source and STABLE in found.estimates:
        last = int(saved[-1])
        valued[f"the final policy ({STABLE})"] = last, source.probabilities(last, int(log.starts[last]))
    actions = check_actions(log, 0)
    if actions.passed and log.chosen_only is not None:
        actions = check_propensities(log, uniform_like(log.probabilities, log.available), arm_names)
    checks = {"actions": actions, "fresh_rows": fresh_rows, **conditions.checks(arm_names)}
    findings = build_findings(filled, found, settings, checks | {"overlap": check_weights(log, valued)})
    if STABLE not in found.estimates:
        lifts = mixture_lifts(log, window, baselines, settings.confidence)
        findings = replace(findings, answers={name: as_estimate(lift, window) for name, lift in lifts.items()})
    blind = "The log has no contexts, so the baseline was given zeros. If it reads them, import them with contexts=."
    return replace(
        findings, warnings=[missing, *[blind] * (baseline is not None and not has_contexts), *findings.warnings]
    )


def _describe_missing(log: Log, saved: np.ndarray, acted: np.ndarray) -> str:
    if not len(saved):
        return (
            "There is no headline, cram, split or learning curve: they need a checkpoint, and no step that is "
            "evaluated has one. The figures are of the recent policies, averaged."
        )
    if saved[-1] in acted:
        which = f"the last saved policy, which acted at step {saved[-1] + 1}"
    else:
        which = "the last checkpoint, which never acted: its last update is modelled, not measured"
    rest = "only the chosen action's propensity" if log.chosen_only is not None else "none"
    lacking = (
        "cram, the splits and the verdict"
        if log.chosen_only is None
        else "cram, the splits, the verdict and without_exploration"
    )
    return (
        f"Only {len(saved):,} of the {log.n_steps:,} steps have a checkpoint, and the rest {rest}. That is too little "
        f"for {lacking}. The headline is of {which}."
    )
