"""From a log and its policies to every estimate, for a store, arrays or a study."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from cramtorch.calling.policy_calls import uniform_like
from cramtorch.diagnostics.agreement import Agreement
from cramtorch.diagnostics.checks.actions import check_actions
from cramtorch.diagnostics.checks.conditions import Conditions
from cramtorch.diagnostics.checks.overlap import check_overlap, track_abandoned_arms
from cramtorch.diagnostics.stability import CramWeights, PolicyChange, WeightSummary
from cramtorch.estimators.cram import Cram, aipw_scores, greedy_scores
from cramtorch.estimators.log import Log
from cramtorch.estimators.protocol import Estimator, Evidence, Interval, latest_saved
from cramtorch.estimators.recurrence import Recurrence
from cramtorch.estimators.registry import ESTIMATORS, PUBLISHED, STABLE, Target
from cramtorch.estimators.stable.periods import Periods
from cramtorch.evaluation.settings import EvaluationSettings
from cramtorch.execution.tiles import TileSource
from cramtorch.results import Check


@dataclass
class Measurements:
    """Tensors with the log's leading dimensions. What was not asked for stays empty or None.

    Attributes:
        steps: the policies that were crammed over.
        saved_steps: those that could have been, or None for all.
        conditions: whether, and since when, the arms and the conditions were the latest ones.
        abandoned: the share of earlier policies on arms that could later hardly be drawn.
        estimators, targets: what made each estimate, and the policy that it is of.
        changes: Q_t and the share of contexts whose best arm changed.
    """

    steps: np.ndarray
    saved_steps: np.ndarray | None = None
    conditions: Conditions | None = None
    abandoned: Tensor | None = None
    estimates: dict[str, Interval] = field(default_factory=dict)
    estimators: dict[str, Estimator] = field(default_factory=dict)
    targets: dict[str, Target] = field(default_factory=dict)
    asked_questions: bool = False
    questions: dict[str, Interval] = field(default_factory=dict)
    curve: Interval | None = None
    changes: tuple[Tensor, Tensor] | None = None
    weights: WeightSummary | None = None
    step_variances: Tensor | None = None
    agreement: Agreement | None = None


def choose_steps(log: Log, max_policies: int | None, saved_steps: np.ndarray | None = None) -> np.ndarray:
    """The policies to cram over. A subsequence crowds toward the end, where few rows are left to judge a change."""
    steps = 1 + np.flatnonzero(log.batch_sizes[1:])
    if saved_steps is not None:
        # Rows count from the first of these on, so π_0 stands in for a π_1 that was not saved.
        steps = saved_steps[saved_steps >= int(1 in saved_steps)]
        steps = steps[(log.batch_sizes[steps] > 0) | (steps == steps[-1])]
    if max_policies is None or max_policies >= len(steps):
        return steps
    order = np.arange(max_policies)
    from_end = order + np.round((len(steps) - max_policies) * (order / max(1, max_policies - 1)) ** 2).astype(int)
    return steps[::-1][from_end][::-1].copy()


def choose_target(
    name: str, batch_sizes: np.ndarray, settings: EvaluationSettings, saved_steps: np.ndarray | None
) -> Target:
    """The policy that an estimator is of, and so the one whose true value it is judged against."""
    target = ESTIMATORS[name].target(batch_sizes, settings.mixture_share)
    if not ESTIMATORS[name].needs_checkpoint:
        return target
    return {latest_saved(saved_steps, step): weight for step, weight in target.items()}


@torch.no_grad()
def measure(
    source: TileSource,
    settings: EvaluationSettings,
    baseline: Tensor | None = None,
    has_every_arm: bool = True,
) -> Measurements:
    """Finish every estimator that is wanted, and what else the settings ask for.

    Args:
        baseline: (..., rows, arms) the probabilities of a fixed policy to measure the lift over.
        has_every_arm: False if only the chosen arm's probabilities are real, which is too little for the checks.
    """
    log = source.log
    found = Measurements(steps := choose_steps(log, settings.max_policies, source.saved_steps), source.saved_steps)
    recurrence = Recurrence(log, steps)
    # Adaptive weights would run every held-out checkpoint, which `max_policies` is there to avoid.
    has_all = settings.max_policies is None and source.saved_steps is None
    split_weights = settings.split_weights if has_all else "uniform"
    # A study has no checks, and needs the conditions for the headline alone.
    needs_conditions = log.rewards.ndim == 1 or settings.wants(STABLE)
    found.conditions = Conditions(log, source) if has_every_arm and needs_conditions else None
    since = found.conditions.since if found.conditions else None
    baselines = lift_baselines(source, baseline) if settings.questions else None
    evidence = Evidence(
        log, source, recurrence, settings.confidence, settings.variance, split_weights, since, baselines
    )
    for name in filter(settings.wants, ESTIMATORS):
        target = choose_target(name, log.batch_sizes, settings, source.saved_steps)
        if estimator := ESTIMATORS[name].build(evidence, target):
            found.estimators[name], found.targets[name] = estimator, target
    found.asked_questions = settings.questions
    readers = [estimator for estimator in found.estimators.values() if estimator.reads_tiles]
    # The headline goes first, so that the sweep finds its checkpoints' probabilities ready.
    early = {name: each.finish() for name, each in found.estimators.items() if ESTIMATORS[name].is_quick}
    if readers or (not settings.quick and (settings.diagnostics or settings.questions)):
        _run_every_policy(source, settings, evidence, readers, found)
    elif source.is_reloaded:
        periods = Periods(log, source)
        found.agreement = compare_with_log(source, periods.knots[periods.has_knot], settings)
    found.estimates = {name: early.get(name) or each.finish() for name, each in found.estimators.items()}
    return found


def _run_every_policy(
    source: TileSource,
    settings: EvaluationSettings,
    evidence: Evidence,
    readers: list[Estimator],
    found: Measurements,
) -> None:
    """Show the `readers` each policy on its own rows and the later ones; fill in the published estimator's findings."""
    log, steps, recurrence = source.log, found.steps, evidence.recurrence
    questions = {}
    if evidence.baselines is not None:
        lifts = {name: Cram(evidence, aipw_scores, log.scores(fixed)) for name, fixed in evidence.baselines.items()}
        questions = {"without_exploration": Cram(evidence, greedy_scores), **lifts}
    # The value curve and the diagnostics are the published estimator's, whether or not it is asked for.
    published = cast(Cram | None, found.estimators.get(PUBLISHED))
    unlisted = Cram(evidence, aipw_scores) if not published and (settings.diagnostics or settings.questions) else None
    published = published or unlisted
    change = PolicyChange(log, steps) if settings.diagnostics else None
    weights = CramWeights(recurrence) if settings.diagnostics else None
    abandoned = track_abandoned_arms(recurrence)
    found.agreement = agreement = Agreement(recurrence, settings.precision == "full") if source.is_reloaded else None
    accumulators: list[Any] = [*readers, *questions.values(), unlisted, change, weights, agreement, abandoned]

    latest_start = log.probe_step if change else log.n_steps
    for tile in source.sweep(
        steps, lambda block: slice(int(log.starts[min(block[0], latest_start)]), int(log.starts[-1]))
    ):
        for accumulator in filter(None, accumulators):
            accumulator.add(tile)

    found.questions = {name: cram.finish() for name, cram in questions.items()}
    found.curve = published.curve() if published and settings.questions else None
    found.changes = change.finish() if change else None
    found.step_variances = published.step_variances(settings.variance) if published and change else None
    found.weights = weights.finish() if weights else None
    found.abandoned = abandoned.finish().unsupported if abandoned else None


def compare_with_log(source: TileSource, knots: np.ndarray, settings: EvaluationSettings) -> Agreement:
    """Where not every policy is run, the headline's checkpoints are still compared with the log on their own rows."""
    log = source.log
    agreement = Agreement(Recurrence(log, knots), settings.precision == "full")
    for place in (slice(start, start + 1) for start in range(len(knots))):
        for tile in source.sweep(knots[place], lambda block: slice(*log.starts[block[0] : block[0] + 2].tolist())):
            agreement.add(replace(tile, policies=place))
    return agreement


@torch.no_grad()
def check_assumptions(
    source: TileSource,
    found: Measurements,
    fresh_rows: Check,
    baseline: Tensor | None = None,
    arm_names: list[str] | None = None,
) -> dict[str, Check]:
    """The five checks of a single run. `fresh_rows` comes ready, as it needs the contexts of all shards."""
    log, abandoned = source.log, 0.0 if found.abandoned is None else float(found.abandoned)
    if found.conditions is None:
        unknown = Check(None, "This needs every arm's probability: give probs as rows × steps × arms.")
        return {
            "actions": unknown,
            "fresh_rows": fresh_rows,
            "same_arms": unknown,
            "drift": unknown,
            "overlap": unknown,
        }
    return {
        "actions": check_actions(log, source.first_step),
        "fresh_rows": fresh_rows,
        **found.conditions.checks(arm_names),
        "overlap": check_overlap(log, source, int(found.conditions.since), abandoned, found.asked_questions, baseline),
    }


def lift_baselines(source: TileSource, baseline: Tensor | None) -> dict[str, Tensor]:
    """The policies to measure a lift over, by the lift's name: (..., rows, arms) each."""
    log = source.log
    baselines = {"lift_over_uniform": uniform_like(log.probabilities, log.available)}
    if source.first_step == 0 and (source.saved_steps is None or 0 in source.saved_steps):
        baselines["lift_over_first"] = source.probabilities(0)
    return baselines if baseline is None else baselines | {"lift_over_baseline": baseline}
