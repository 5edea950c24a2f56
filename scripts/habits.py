"""Neural learners with the training habits that people have, recorded and evaluated through the public interface.

A habit is called after each step with the `Learner`, the step, and the share of the run that is done.
"""

import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from sklearn import datasets
from torch import Tensor, nn

import cramtorch

TABLES = ("iris", "wine", "breast_cancer", "digits")
WORLDS = ("bends", "products", "clicks", "revenue", "planes", "rings", *TABLES)


@dataclass(frozen=True)
class World:
    """Attributes:
    population: the contexts over which a policy's true value is taken. A table's rows are drawn from it too.
    means: from contexts to (rows, arms) mean rewards.
    reward: from the means of the actions taken to their rewards.
    """

    population: Tensor
    means: Callable[[Tensor], Tensor]
    reward: Callable[[Tensor], Tensor]
    is_table: bool = False

    def contexts(self, n_rows: int) -> Tensor:
        if self.is_table:
            return self.population[torch.randint(len(self.population), (n_rows,))]
        return torch.randn(n_rows, self.population.shape[1])


def gaussian_noise(scale: float) -> Callable[[Tensor], Tensor]:
    return lambda means: means + scale * torch.randn_like(means)


@cache
def table_world(name: str, noise: float) -> World:
    """The right class pays 1, and any other 0."""
    features, labels = map(torch.tensor, getattr(datasets, f"load_{name}")(return_X_y=True))
    features, labels = features[:600].float(), labels[:600]
    features = (features - features.mean(0)) / features.std(0).clamp_min(features.std() / 10 * (name == "digits"))
    rewards = nn.functional.one_hot(labels).float()
    return World(features, lambda x: rewards[torch.cdist(x, features).argmin(1)], gaussian_noise(noise), is_table=True)


def make_world(name: str, variant: int = 0, noise: float = 0.0) -> World:
    """`variant` draws other coefficients, and `noise` is added to a table's rewards."""
    if name in TABLES:
        return table_world(name, noise)
    generator = torch.Generator().manual_seed(sum(map(ord, name)) + 5 + 1000 * variant)
    first, second = torch.randn(8, 12, generator=generator), torch.randn(12, 6, generator=generator)

    def one_pays(arms: Tensor, n_arms: int) -> Tensor:
        return 0.15 + 0.5 * nn.functional.one_hot(arms, n_arms)

    def basket(chances: Tensor) -> Tensor:
        return torch.bernoulli(chances) * (1.3 * torch.randn_like(chances) - 0.845).exp()

    kinds: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
        "bends": (lambda x: torch.tanh(x @ first / 2) @ second / 4, gaussian_noise(0.6)),
        "clicks": (lambda x: torch.sigmoid(-2.6 + 0.3 * x @ first[:, :6]), torch.bernoulli),
        "revenue": (lambda x: torch.sigmoid(-2 + 0.4 * x @ first[:, :4]), basket),
        "planes": (lambda x: x @ first[:, :10] / 4, gaussian_noise(1.0)),
        # No linear model sees these two.
        "products": (lambda x: one_pays(2 * (x[:, 0] * x[:, 1] > 0) + (x[:, 2].abs() > 0.67), 4), torch.bernoulli),
        "rings": (lambda x: one_pays((x[:, :2].norm(dim=1) / 0.8).long().clamp_max(2), 3), gaussian_noise(0.2)),
    }
    return World(_normal_population(), *kinds[name])


@cache
def _normal_population() -> Tensor:
    return torch.randn(60_000, 8, generator=torch.Generator().manual_seed(1))


class Learner:
    """A network, its policy and the rows so far.

    Args:
        kind: "greedy", "softmax" (of predicted rewards) or "gradient".

    Attributes:
        states: the policy's state at each step so far.
        corrupt: what becomes of the contexts, actions and rewards on their way to the optimiser.
    """

    def __init__(self, world: World, kind: str = "greedy", width: int = 32, epsilon: float = 0.1) -> None:
        self.kind, self.n_arms = kind, world.means(world.population[:1]).shape[1]
        self._shape = (world.population.shape[1], width, self.n_arms)
        self.network = self.new_network()
        self.policy: Any = cramtorch.EpsilonGreedy(self.network, epsilon)
        if kind != "greedy":
            outputs: Any = "logits" if kind == "gradient" else "rewards"
            self.policy = cramtorch.Boltzmann(self.network, epsilon=0.02, outputs=outputs)
        self.optimizer = torch.optim.Adam(self.network.parameters())
        self.rows: list[tuple[Tensor, Tensor, Tensor]] = []
        self.states: list[dict[str, Tensor]] = []
        self.corrupt: Callable[..., tuple[Tensor, ...]] = lambda *rows: rows

    def new_network(self) -> nn.Sequential:
        n_features, width, n_arms = self._shape
        return nn.Sequential(nn.Linear(n_features, width), nn.ReLU(), nn.Linear(width, n_arms))

    def reset(self) -> None:
        self.network.load_state_dict(self.new_network().state_dict())
        self.optimizer.state.clear()

    def descend(self, loss: Tensor, rate: float) -> None:
        self.optimizer.param_groups[0]["lr"] = rate
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()

    def regress(self, times: int = 2, rate: float = 0.01, size: int = 128, first_step: int = 0) -> None:
        contexts, actions, rewards = self.corrupt(*map(torch.cat, zip(*self.rows[first_step:], strict=True)))
        for drawn in torch.randint(len(contexts), (times, size)):
            predicted = self.network(contexts[drawn]).gather(1, actions[drawn, None])[:, 0]
            self.descend((predicted - rewards[drawn]).square().mean(), rate)

    def ppo(self, times: int = 1, rate: float = 0.01) -> None:
        contexts, actions, rewards = self.corrupt(*self.rows[-1])
        before = self.policy(contexts).gather(1, actions[:, None])[:, 0].detach()
        advantages = (rewards - rewards.mean()) / (rewards.std() + 1e-6)
        for _ in range(times):
            ratios = self.policy(contexts).gather(1, actions[:, None])[:, 0] / before
            self.descend(-torch.minimum(ratios * advantages, ratios.clamp(0.8, 1.2) * advantages).mean(), rate)


Habit = Callable[[Learner, int, float], None]


@dataclass(frozen=True)
class History:
    """All that makes a run, but for its seed. `options` are the `Learner`'s."""

    label: str
    world: World
    habit: Habit
    batch_sizes: Sequence[int]
    options: dict[str, Any] = field(default_factory=dict)


def play(history: History, seed: int, **settings: Any) -> tuple[cramtorch.Result, Callable[[int], float]]:
    """The result of `evaluate` with these settings, and a function that gives the true value of a step's policy."""
    torch.manual_seed(seed)
    world, learner = history.world, Learner(history.world, **history.options)
    with tempfile.TemporaryDirectory() as store:
        with cramtorch.Recorder(store, seed=seed, round_trip=False) as recorder:
            for step, size in enumerate(history.batch_sizes):
                learner.states.append({name: tensor.clone() for name, tensor in learner.policy.state_dict().items()})
                actions = recorder.act(learner.policy, contexts := world.contexts(size))
                recorder.observe(rewards := world.reward(world.means(contexts).gather(1, actions[:, None])[:, 0]))
                learner.rows.append((contexts, actions, rewards))
                history.habit(learner, step, (step + 1) / len(history.batch_sizes))
        result = cramtorch.evaluate(store, learner.policy, progress=False, **settings)
    means = world.means(world.population)

    @cache
    @torch.no_grad()
    def true_value(step: int) -> float:
        learner.policy.load_state_dict(learner.states[step])
        return float((learner.policy(world.population) * means).sum(1).mean())

    return result, true_value


def steady(learner: Learner, step: int, done: float) -> None:
    learner.regress()


def overfits(learner: Learner, step: int, done: float) -> None:
    learner.regress(8)


def ppo(learner: Learner, step: int, done: float) -> None:
    learner.ppo(3)


def decays_epsilon(learner: Learner, step: int, done: float) -> None:
    learner.regress()
    learner.policy.epsilon = max(0.01, 1 - done / 0.95)


def anneals(learner: Learner, step: int, done: float) -> None:
    learner.regress()
    learner.policy.temperature = 0.5 * 0.04**done


def restarts(learner: Learner, step: int, done: float) -> None:
    learner.regress(2, 0.02 * (1 + math.cos(math.pi * ((step + 4) % 20) / 20)))


def explores_then_commits(learner: Learner, step: int, done: float) -> None:
    learner.regress()
    learner.policy.epsilon = 1.0 if done < 0.9 else 0.05


def retrains_weekly(learner: Learner, step: int, done: float) -> None:
    if step % 7 == 6:
        learner.reset()
        learner.regress(40, 0.02, 256)


def unfreezes_late(learner: Learner, step: int, done: float) -> None:
    learner.network[0].requires_grad_(done > 0.88)
    learner.regress(12 if done > 0.88 else 2, 0.03, 256)


def warms_up_slowly(learner: Learner, step: int, done: float) -> None:
    learner.ppo(1, 0.06 * done**6)


def trains_on_bad_features(learner: Learner, step: int, done: float) -> None:
    if done > 0.96:
        learner.corrupt = lambda contexts, actions, rewards: (-contexts, actions, rewards)
    learner.regress(6, 0.02)


def _named(world: str, habit: Habit, steps: int, batch: int, noise: float = 0.0, **options: Any) -> History:
    label = f"{habit.__name__.replace('_', ' ')}: {world}{f' with noise {noise:g}' * (noise > 0)}, {steps}, {batch}"
    return History(label, make_world(world, noise=noise), habit, [batch] * steps, options)


def common_habits() -> list[History]:
    return [
        _named("revenue", steady, 40, 150),
        _named("products", overfits, 40, 30, width=128),
        _named("revenue", ppo, 40, 200, kind="gradient"),
        _named("bends", decays_epsilon, 50, 100, epsilon=1.0),
        _named("bends", anneals, 50, 100, kind="softmax"),
        _named("bends", restarts, 60, 60),
        _named("clicks", explores_then_commits, 40, 500, epsilon=1.0),
        _named("products", retrains_weekly, 29, 300),
        _named("products", unfreezes_late, 40, 150),
        _named("products", warms_up_slowly, 50, 300, kind="gradient"),
        _named("bends", trains_on_bad_features, 40, 100),
    ]


def overfitted_tables() -> list[History]:
    """Wide greedy networks that are trained hard on few rows of a small table."""
    return [
        _named("wine", overfits, 40, 20, noise=1.0, width=128),
        _named("iris", overfits, 30, 30, noise=0.5, width=128),
        _named("digits", overfits, 40, 30, width=128),
        _named("digits", overfits, 50, 20, noise=0.5, width=64),
        _named("breast_cancer", overfits, 30, 20, noise=1.0, width=128),
    ]
