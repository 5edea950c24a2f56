"""A user's environment as a dataset: any object with `n_arms`, `sample(n_rows, generator)` and `reward(means,
generator)`."""

import copy
import math
from collections.abc import Callable
from itertools import groupby
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cramtorch.datasets.base import Dataset, DatasetSummary
from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.experiments.seeding import keeping_random_state, seed_globally
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree
from cramtorch.validation import inputs
from cramtorch.validation.settings import read_value

N_FOLDS = 10
_MOST_CALLS, _ROWS_AT_ONCE, _PROBE_ROWS = 200, 1024, 64
_SHARED_BYTES = 2**20
_SHAPE = "An environment has n_arms, sample(n_rows, generator) and reward(means, generator)."


class EnvironmentDataset(Dataset):
    """Each replication plays on a copy of its own, and true values are means over one large sample.

    Args:
        truth_rows: the size of that sample, as far as it fits in `memory` bytes.
        as_features: give contexts as one float32 tensor, which the built-in algorithms need.

    Attributes:
        follows_generator: False if it draws from a global random stream, so that replications must take turns.
        truth_error: about the standard error of a true value.
    """

    def __init__(self, environment: Any, batch_size: int, truth_rows: int, memory: int, as_features: bool) -> None:
        for method in ("sample", "reward"):
            if not callable(getattr(environment, method, None)):
                raise CramError(f"environment: {type(environment).__name__} has no method {method}. {_SHAPE}")
        if not hasattr(environment, "n_arms"):
            raise CramError(f"environment: {type(environment).__name__} has no n_arms. {_SHAPE}")
        self.n_arms = read_value("environment.n_arms", environment.n_arms, int, ge=2, why="a bandit needs a choice")
        self._environment, self._as_features = environment, as_features
        self._players: list[tuple[Any, torch.Generator]] = []
        self._layout: tuple[Any, ...] | None = None
        with keeping_random_state():
            self.follows_generator = self._check_randomness()
            contexts = _sample(*self._player(0), 2)[0]
            self._folds, self.truth_error, notices = self._draw_truth_sample(batch_size, truth_rows, memory)
        fields = trees.leaves(contexts).values()
        if as_features and not (isinstance(contexts, Tensor) and contexts.is_floating_point()):
            notices.append("The built-in algorithm reads each entry of the contexts as one number, an ID too.")
        self.contexts, self.means = self._folds[0][0]
        self.context_shape = tuple(trees.first_leaf(self.contexts).shape[1:])
        n_features, arm_names = sum(leaf[0].numel() for leaf in fields), tuple(map(str, range(self.n_arms)))
        name = type(environment).__name__
        self.summary = DatasetSummary(name, None, n_features, self.n_arms, arm_names, notices=tuple(notices))

    def start(self, draws: Draws) -> Self:
        """The dataset to draw one run's, or one block's, batches from."""
        started = copy.copy(self)
        started._players = [(_copy(self._environment), torch.Generator().manual_seed(seed)) for seed in draws.seeds()]
        return started

    def draw_contexts(self, draws: Draws, n_rows: int) -> tuple[Tree, Tensor]:
        drawn = [self._draw(*player, n_rows) for player in self._players]
        return trees.to_device(
            tuple(map(torch.stack, zip(*drawn, strict=True))) if draws.leading else drawn[0], draws.device
        )

    def draw_rewards(self, draws: Draws, means: Tensor, actions: Tensor) -> Tensor:
        chosen = means.gather(-1, actions.unsqueeze(-1)).cpu().reshape(len(self._players), -1)
        rewards = [_reward(*player, row) for player, row in zip(self._players, chosen, strict=True)]
        return torch.stack(rewards).reshape(actions.shape).to(draws.device)

    def true_value(
        self, policy: Callable[[Tree], Tensor], device: torch.device | str = "cpu", fold: int | None = None
    ) -> Tensor:
        """Over the whole sample, or over one of its `N_FOLDS` parts."""
        chunks = [c for each in self._folds for c in each] if fold is None else self._folds[fold % len(self._folds)]
        with torch.no_grad():
            sums = [
                (policy(trees.to_device(x, device)) * means.to(device).double()).sum((-2, -1)) for x, means in chunks
            ]
        return torch.stack(sums).sum(0) / sum(len(means) for _, means in chunks)

    def uniform_value(self) -> float:
        return float(torch.cat([means.double().mean(1) for fold in self._folds for _, means in fold]).mean())

    def _player(self, seed: int, global_seed: int = 0) -> tuple[Any, torch.Generator]:
        seed_globally(2**40 + global_seed)
        return _copy(self._environment), torch.Generator().manual_seed(2**41 + seed)

    def _draw(self, environment: Any, generator: torch.Generator, n_rows: int) -> tuple[Tree, Tensor]:
        contexts, means = _sample(environment, generator, n_rows)
        if means.shape[1] > self.n_arms or (means.shape[1] < self.n_arms and self._as_features):
            raise CramError(f"environment: sample gave means for {means.shape[1]} arms, but n_arms is {self.n_arms}.")
        if not self._as_features:
            return contexts, means
        self._layout = self._layout or trees.layout(contexts)
        if trees.layout(contexts) != self._layout:
            raise CramError(
                "environment: the shapes of its contexts change from batch to batch, and a built-in algorithm needs "
                "the same features each time. Pad them to one shape, or give a learner of your own."
            )
        if isinstance(contexts, Tensor) and contexts.ndim > 1:
            return contexts.float(), means
        return torch.cat([leaf.reshape(n_rows, -1).float() for leaf in trees.leaves(contexts).values()], 1), means

    def _check_randomness(self) -> bool:
        """Whether the generator decides all draws. A stream of the environment's own is copied with it, and refused."""

        def two_samples(environment: Any, generator: torch.Generator) -> list[Any]:
            return [_sample(environment, generator, _PROBE_ROWS) for _ in range(2)]

        def two_rewards(environment: Any, generator: torch.Generator) -> list[Any]:
            _sample(environment, generator, _PROBE_ROWS)
            return [(_reward(environment, generator, means[:, 0]),) for _ in range(2)]

        means, follows_generator = _sample(*self._player(0), _PROBE_ROWS)[1], True
        for method, play in (("sample", two_samples), ("reward", two_rewards)):
            first, same_generator, other = (play(*self._player(*seeds)) for seeds in ((0, 0), (0, 1), (1, 1)))
            follows_generator &= trees.are_equal(first, same_generator)
            if trees.are_equal(first, other) and not trees.are_equal(first[0][0], first[1][0]):
                raise CramError(
                    f"environment: its {method} draws the same whatever the seed, so all replications would be alike. "
                    "Draw from the generator that it is given, and not from a stream or a counter of its own."
                )
        return follows_generator

    def _draw_truth_sample(
        self, batch_size: int, n_rows: int, memory: int
    ) -> tuple[list[list[tuple[Tree, Tensor]]], float, list[str]]:
        """In many calls, since some things may be drawn once a batch. A random arm's rewards test the means."""
        size, player = max(batch_size, math.ceil(n_rows / _MOST_CALLS)), self._player(2)
        size = min(size, math.ceil(n_rows / N_FOLDS))
        chunks: list[tuple[Tree, Tensor]] = []
        chosen, rewards, rng = [], [], np.random.default_rng(0)
        while len(chunks) * size < n_rows and (memory > 0 or len(chunks) < 2):
            chunks.append(chunk := self._draw(*player, size))
            memory -= sum(leaf.nbytes for leaf in trees.leaves(chunk).values())
            chosen.append(chunk[1][np.arange(size), rng.integers(chunk[1].shape[1], size=size)])
            rewards.append(_reward(*player, chosen[-1]))
        error = float(torch.stack(chosen).double().mean(1).std()) / math.sqrt(len(chunks))
        notices = [f"True values are means over {len(chunks) * size:,} sampled rows, good to about ±{error:.1g}."]
        if not _pays_its_means(torch.cat(chosen).double(), torch.cat(rewards)):
            notices.append(
                "The environment's rewards do not average to the means that its sample gives. True values come from "
                "those means, so they are wrong, and so are a study's bias, RMSE and coverage."
            )
        return [_merge(chunks[fold::N_FOLDS]) for fold in range(min(N_FOLDS, len(chunks)))], error, notices


def _copy(environment: Any) -> Any:
    """Large arrays are taken to be constant, and shared. So is an environment that cannot be copied."""
    held = getattr(environment, "__dict__", {}).values()
    shared = {id(item): item for item in held if isinstance(item, Tensor | np.ndarray) and item.nbytes > _SHARED_BYTES}
    try:
        return copy.deepcopy(environment, shared)
    except (TypeError, RuntimeError):
        return environment


def _sample(environment: Any, generator: torch.Generator, n_rows: int) -> tuple[Tree, Tensor]:
    """Copies, since the environment may fill the same tensors anew."""
    drawn = environment.sample(n_rows, generator)
    if not isinstance(drawn, tuple | list) or len(drawn) != 2:
        raise CramError("environment: sample must return two things, the contexts and the rows × arms mean rewards.")
    contexts, means = trees.as_tree(drawn[0]), inputs.as_tensor("environment's means", drawn[1])
    if trees.count_rows(contexts) != n_rows or means.ndim != 2 or len(means) != n_rows:
        raise CramError(
            f"environment: sample({n_rows}, generator) gave {trees.count_rows(contexts)} contexts, and means of shape "
            f"{tuple(means.shape)}. Give {n_rows} contexts, and {n_rows} rows × arms mean rewards."
        )
    for name, leaf in trees.leaves(contexts).items():
        inputs.check_finite(f"environment's {name}", leaf)
    inputs.check_finite("environment's means", means)
    means = means if means.is_floating_point() else means.float()
    return trees.map_tree(lambda leaf: leaf.to("cpu", copy=True), (contexts, means))


def _reward(environment: Any, generator: torch.Generator, means: Tensor) -> Tensor:
    rewards = environment.reward(means.clone(), generator)
    try:
        return inputs.as_rewards(rewards, len(means)).clone()
    except CramError as error:
        raise CramError(f"environment's {error}") from None


def _pays_its_means(means: Tensor, rewards: Tensor) -> bool:
    """Whether the residuals have no level and no slope, within five standard errors. Few clicks cannot tell."""
    if (rewards != rewards.median()).sum() < 100:
        return True
    for weights in (torch.ones_like(means), (means - means.mean()) / means.std().clamp_min(1e-12)):
        terms = weights * (rewards - means)
        if terms.mean().abs() > 5 * terms.std() / math.sqrt(len(terms)) + 1e-4 * means.abs().max():
            return False
    return True


def _merge(chunks: list[tuple[Tree, Tensor]]) -> list[tuple[Tree, Tensor]]:
    """Fewer and larger chunks, where their shapes allow."""
    most = max(1, _ROWS_AT_ONCE // len(chunks[0][1]))
    runs = [list(run) for _, run in groupby(chunks, trees.layout)]
    return [trees.concatenate(run[start : start + most]) for run in runs for start in range(0, len(run), most)]
