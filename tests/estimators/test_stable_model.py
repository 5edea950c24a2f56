"""Each part of the headline's model against docs/stable.md: as literal loops, or on numbers worked out beforehand."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from cramtorch.estimators.anchors import Anchors
from cramtorch.estimators.stable.anchor_scores import AnchorScores, PeriodScores
from cramtorch.estimators.stable.comparisons import PolicyComparisons, PolicyDifferences
from cramtorch.estimators.stable.least_squares import Likelihood, weigh_scores
from cramtorch.estimators.stable.policy_tables import PolicyTables
from cramtorch.estimators.stable.posterior import Prior, build_prior, fit_posterior
from cramtorch.logs.in_memory import log_of_tensors
from tests.logs import policies_of, whole_chunk


def bandit(sizes, seed=0, saved=None):
    """A log, its policies (steps, rows, arms) and its anchors. Some importance ratios are large."""
    rng, sizes = np.random.default_rng(seed), np.array(sizes)
    n_rows = sizes.sum()
    policies = rng.dirichlet([0.5] * 3, (len(sizes), n_rows)).clip(0.01)
    policies /= policies.sum(-1, keepdims=True)
    logged = policies[np.repeat(np.arange(len(sizes)), sizes), np.arange(n_rows)]
    *columns, predictions = map(
        torch.tensor, (rng.integers(3, size=n_rows), rng.normal(size=n_rows), logged, rng.normal(size=(n_rows, 3)))
    )
    log = log_of_tensors(*columns, sizes, predictions=predictions)
    return log, torch.tensor(policies), Anchors(log, np.arange(len(sizes)) if saved is None else saved)


def later_tables(chunk, anchors):
    return PolicyTables(chunk.from_step(1), anchors, [], lambda same: same)


def test_ten_anchors_are_evenly_spaced_in_the_root_of_their_age():
    assert bandit([1] * 83)[2].steps.tolist() == [82 - k**2 for k in range(9, -1, -1)]


def test_anchors_move_to_saved_steps_and_a_period_far_from_any_has_none():
    anchors = bandit([1] * 83, saved=np.array([0, 20, 50, 82]))[2]
    assert anchors.steps[anchors.is_runnable].tolist() == [20, 50, 82]
    assert anchors.steps.tolist() == [1, 20, 33, 50, 57, 66, 73, 78, 81, 82]


@pytest.mark.parametrize("seed", range(2))
def test_scores_and_their_covariance(seed):
    log, policies, anchors = bandit([4, 9, 6, 8], seed)
    chunk = whole_chunk(log, policies_of(policies))
    accumulator = AnchorScores(log, anchors, SimpleNamespace(standardised=torch.clone, skewness=0), 0)
    accumulator.add(later_tables(chunk, anchors), chunk.predictions[4:])
    scores, p, mu = accumulator.finish(), chunk.probabilities.numpy(), chunk.predictions.numpy()
    taken, every = (np.arange(27), log.actions.numpy()), np.arange(27)
    columns, residuals = [p, *(policy - p for policy in policies[1:].numpy())], log.rewards.numpy() - mu[taken]
    rows = np.split(every, [4, 13, 19])[1:]
    ratios = (
        sum(np.minimum(abs(g[taken] / p[taken]), 10) * (every >= rows[k][0]) for k, g in enumerate(columns[1:])) / 3
    )
    assert ratios.max() > 10 / 3
    for j, own in enumerate(rows):
        expected = [((g * mu).sum(1) + g[taken] / p[taken] * residuals)[own].mean() for g in columns[: j + 2]]
        assert scores.means[j, : j + 2].tolist() == pytest.approx(expected)
        weights = sum(0.5 ** abs(j - k) * np.isin(every, part) for k, part in enumerate(rows)) * ratios
        residual_variance = (weights @ residuals**2 + 2) / (weights.sum() + 2)
        g = columns[1][own]
        variance = (g * mu[own]).sum(1).var() + residual_variance * (g**2 / p[own]).sum(1).mean()
        assert float(scores.covariances[j, 1, 1]) == pytest.approx(variance, abs=1e-12)


def test_distances_gaps_consensus_and_predicted_gain():
    log, policies, anchors = bandit([6] * 40)
    model = torch.randn(240, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    chunk, comparisons, n = whole_chunk(log, policies_of(policies)), PolicyComparisons(log, anchors, None), len(anchors)
    comparisons.add(later_tables(chunk, anchors), model[6:], chunk.predictions[6:])
    comparisons.add_probe(chunk.from_step(0, anchors.probe_stop), model[:120], lambda same: same)
    found, on_probe = comparisons.finish(), policies[anchors.steps, :120]
    changes = on_probe[-1] - on_probe
    assert found.distances[n:].tolist() == pytest.approx((changes.abs().sum(-1).mean(-1) / 2).tolist())
    assert found.modelled_gaps[n:].tolist() == pytest.approx((changes * model[:120]).sum(-1).mean(-1).tolist())
    assert found.consensus[n:].tolist() == pytest.approx((changes * on_probe[-4:].mean(0)).sum(-1).mean(-1).tolist())
    gained = moved = 0
    for j in range(n - 4, n):
        for step in anchors.steps[: j + 1]:
            change = (chunk.probabilities - policies[step])[rows := anchors.periods.rows_of(j)]
            gained += abs(float((change * chunk.predictions[rows]).sum()))
            moved += float(change.abs().sum()) / 2
    assert float(found.predicted_gain) == pytest.approx(gained / moved)


def test_the_likelihood_is_least_squares_over_the_periods():
    anchors, rng = bandit([5, 10, 20])[2], np.random.default_rng(0)
    roots, means = rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3))
    covariances, distances = roots @ roots.transpose(0, 2, 1), np.array([0.3, 0, 0.25, 0])
    scores = PeriodScores(*map(torch.tensor, (means, covariances, np.full((2, 3), 1.5), 0.0)))
    found, _ = weigh_scores(scores, torch.tensor(distances), anchors)
    # The unknowns are V, its differences to two logging policies that are anchors themselves, and to the anchors.
    designs = [np.array([[1, 0, 0, -1, 0], [0] * 5]), np.array([[1, 0, 0, 0, -1], [0, 0, 0, -1, 1]])]
    precision = information = 0
    for j, (design, size) in enumerate(zip(designs, (10, 20), strict=True)):
        covariance = covariances[j, :2, :2] * [[1, j], [j, 1]]
        covariance[1, 1] += 0.02 * covariance[1, 1] + 1.5 * (distances[j] + 0.25) / size
        gain = size * design.T @ np.linalg.inv(covariance)
        precision, information = precision + gain @ design, information + gain @ means[j, :2]
    assert found.precision.numpy() == pytest.approx(precision, abs=1e-6)
    assert found.information.numpy() == pytest.approx(information, abs=1e-6)


def prior_of(distances=(0.0,) * 4, gap=0.0, consensus=0.0, predicted_gain=0.0, late_distance=0.0, late_change=1.0):
    """In a log so long that 1 / N is negligible. The oldest anchor is the third of the four differences."""
    zeros = torch.zeros(3_000_000, dtype=torch.float64)
    log = log_of_tensors(zeros.long(), zeros, (zeros + 1)[:, None], [1_000_000] * 3)
    figures = (distances, [gap] * 4, [consensus] * 4, predicted_gain)
    differences = PolicyDifferences(*(torch.tensor(each, dtype=torch.float64) for each in figures))
    pace = SimpleNamespace(late_distance=torch.tensor(late_distance), late_change=torch.tensor(late_change))
    return build_prior(differences, pace, Anchors(log, np.arange(3)))


def test_the_prior_is_a_point_at_zero_for_a_policy_that_never_changed():
    prior = prior_of(predicted_gain=0.8)
    assert not prior.means.any()
    assert not prior.covariances.any()


def test_the_scales_believe_the_shared_model_and_doubt_it_ever_more():
    """Half of the decisions changed, and the model sees a gain of 0.1: that is 0.2 for each changed decision."""
    prior = prior_of([0.5] * 4, gap=0.1, consensus=0.25)
    assert prior.means[:, 2].tolist() == pytest.approx([0.1] * 5)
    jitter, trends, walk = 0.1**2, 0.1**2 + 0.1**2 + 0.05**2, 2 * (0.02 * 0.5) ** 2
    expected = [jitter + scale**2 * (trends + walk) for scale in (0.25, 1, 4, 16, 64)]
    assert prior.covariances[:, 2, 2].tolist() == pytest.approx(expected, rel=1e-3)


def test_three_tenths_of_the_learners_predicted_gain_are_believed():
    """The learner expects 0.8 from each changed decision, so 0.4 in all."""
    assert prior_of([0.5] * 4, predicted_gain=0.8).means[:, 2].tolist() == pytest.approx([0.12] * 5)


@pytest.mark.parametrize(
    ("late_change", "gain"), [(0.5, 0.02 + 0.015), (1.0, 0.02 + 0.06), (np.nan, 0.08), (2.0, 0.08 + 0.24), (50.0, 10)]
)
def test_the_walk_grows_with_the_late_change(late_change, gain):
    prior = prior_of([0.4, 0.1, 0.5, 0.0], late_distance=0.2, late_change=late_change)
    assert float(prior.covariances[1, 1, 2]) == pytest.approx(gain**2 * (0.1 * 0.5 + 0.1**2), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_is_the_density_on_a_grid(seed):
    rng, grid = np.random.default_rng(seed), np.linspace(-12, 12, 6001)
    design, seen = np.column_stack([np.ones(6), rng.normal(size=(6, 3))]), rng.normal(size=6)
    means, roots = rng.normal(size=(4, 3)), rng.normal(size=(4, 3, 2))
    covariances, density = roots @ roots.transpose(0, 2, 1), 0
    for mean, covariance in zip(means, covariances, strict=True):
        spread = np.eye(6) + design[:, 1:] @ covariance @ design[:, 1:].T
        errors = seen - design[:, 1:] @ mean - grid[:, None]
        density += np.exp(-(errors @ np.linalg.inv(spread) * errors).sum(1) / 2) / np.linalg.det(spread) ** 0.5
    value = np.average(grid, weights=density)
    likelihood = Likelihood(torch.tensor(design.T @ design), torch.tensor(design.T @ seen))
    found = fit_posterior(likelihood, Prior(torch.tensor(means), torch.tensor(covariances)))
    expected = value, np.average((grid - value) ** 2, weights=density)
    assert tuple(map(float, found.of(torch.eye(4, dtype=torch.float64)[:1]))) == pytest.approx(expected, rel=1e-5)
