"""A bandit on a dataset: what a run and a study both play out."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.calling.policy_calls import evaluating
from cramtorch.datasets.base import Dataset
from cramtorch.datasets.registry import build_dataset, built_in_environment
from cramtorch.draws import Draws, sample_actions
from cramtorch.errors import CramError
from cramtorch.estimators.registry import ESTIMATORS, Target
from cramtorch.evaluation.driver import choose_target
from cramtorch.evaluation.settings import EvaluationSettings, resolve_device
from cramtorch.experiments import learner as own
from cramtorch.experiments.environment import N_FOLDS, EnvironmentDataset, ListedEnvironment
from cramtorch.experiments.seeding import keeping_random_state, seed_globally
from cramtorch.experiments.unlisted_environment import UnlistedEnvironment, draw_actions
from cramtorch.policies.policy import Algorithm
from cramtorch.policies.registry import build_policy, read_algorithm
from cramtorch.structured.trees import Tree, take_rows
from cramtorch.validation.settings import read_value

# The groups that shape a built-in algorithm, and not a user's learner.
BUILT_IN_GROUPS = ("clipping", "network", "stabilizer")
_POLICY_GROUPS = ("algorithm", *BUILT_IN_GROUPS)
_TRUTH_ROWS_A_ROW, _LEAST_TRUTH_ROWS = 20, 20_000
_LIMITS = {"steps": 1_000_000, "rows": 100_000_000}
# The keys that decide what is drawn and learned.
LEARNING_KEYS = (*_POLICY_GROUPS, "dataset", "steps", "batch_size", "seed", "truth_rows", "checkpoint_every")
# What a run that was started before a key existed had for it.
_ADDED_KEYS = {"checkpoint_every": 1}
# For each kind of action: its name in a message, and the algorithms and the datasets that have it.
_FITTING = {
    "arm": ("listed arms", "neural_greedy, linear_ucb or any other but reinforce_*", "dataset=digits, clicks or file"),
    "price": ("a price", "reinforce_price", "dataset=prices, or an environment with contexts and mean_reward"),
    "slate": ("a slate", "reinforce_slate", "dataset=slates, or an environment with contexts, mean_reward and n_items"),
    None: ("actions that are not listed", "reinforce_price", ""),
}


@dataclass
class PlayedStep:
    """One batch, each tensor with the draws' leading dimensions. The policy learns from it as it stands afterwards.

    Attributes:
        probabilities: None from a policy that returns a distribution.
        predictions: None from a user's learner, whose own the Recorder asks for.
    """

    contexts: Tree
    probabilities: Tensor | None
    predictions: Tensor | None
    actions: Tensor
    rewards: Tensor


@dataclass(frozen=True)
class Experiment:
    """Everything that decides a run but its replication number.

    Attributes:
        make_policy: builds π_0, with the leading dimensions of the draws.
        config: what it was built from, for the record.
        has_own_learner: whether the policy is a user's, which has no leading dimensions.
    """

    dataset: Dataset
    make_policy: Callable[[Draws], Any]
    steps: int = 100
    batch_size: int = 20
    seed: int = 0
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    settings: EvaluationSettings = field(default_factory=EvaluationSettings)
    config: dict[str, Any] = field(default_factory=dict)
    has_own_learner: bool = False
    checkpoint_every: int = 1
    round_trip: bool = True

    @classmethod
    def from_config(
        cls,
        config: Mapping[str, Any],
        network: Callable[[], nn.Module] | None = None,
        learner: Callable[[], Any] | None = None,
        environment: Callable[[], Any] | None = None,
    ) -> "Experiment":
        """From plain values laid out as `conf/config.yaml`; all but `algorithm` and `dataset` may be left out.

        Args:
            network, learner, environment: what builds each of the user's own. No name in `config` is imported here.
        """
        sizes = {
            name: read_value(name, config.get(name, getattr(cls, name)), int, ge=least)
            for name, least in (("steps", 2), ("batch_size", 1), ("seed", 0), ("checkpoint_every", 1))
        }
        for name, size in (("steps", sizes["steps"]), ("rows", sizes["steps"] * sizes["batch_size"])):
            if size > (limit := read_value(f"max_{name}", config.get(f"max_{name}", _LIMITS[name]), int, ge=1)):
                raise CramError(
                    f"steps: the run would have {size:,} {name}, above the limit of {limit:,}. Raise max_{name}."
                )
        settings = settings_in(config)
        if settings.variance == "realized" and sizes["batch_size"] < 2:
            raise CramError("variance: 'realized' needs a batch_size of 2 or more. Use variance=paper.")
        device = resolve_device(config.get("device", "auto"))
        environment = environment or built_in_environment(config["dataset"])
        if environment is None:
            dataset = build_dataset(config["dataset"])
        else:
            n_rows = sizes["steps"] * sizes["batch_size"]
            given = read_value("truth_rows", config.get("truth_rows"), int | None, ge=100)
            truth_rows = given or max(_LEAST_TRUTH_ROWS, _TRUTH_ROWS_A_ROW * n_rows)
            with keeping_random_state():
                # A constructor may draw the problem itself, which must be the same for all seeds.
                seed_globally(0)
                built = environment()
            kind = UnlistedEnvironment if _is_unlisted(built) else ListedEnvironment
            dataset = kind(built, sizes["batch_size"], truth_rows, settings.memory_mb * 2**19, not learner)
        is_listed = not isinstance(dataset, UnlistedEnvironment)
        # A bad setting is refused before anything is written.
        if learner is None:
            _check_fit(read_algorithm(config.get("algorithm")), dataset)
            config = {key: value for key, value in config.items() if is_listed or key != "clipping"}
            spec = {group: config[group] for group in _POLICY_GROUPS if group in config}
            spec |= {"context_shape": list(dataset.context_shape), "steps": sizes["steps"]}
            spec |= (
                {"n_items": dataset.n_items} if isinstance(dataset, UnlistedEnvironment) else {"n_arms": dataset.n_arms}
            )
            make_policy: Any = partial(build_policy, spec, network=network)
            make_policy()
        else:
            first_batch = take_rows(dataset.contexts, slice(sizes["batch_size"]))
            own.check_learner(learner, first_batch, dataset.means.shape[1] if is_listed else None)
            make_policy = partial(own.build_learner, learner)
            config = {key: value for key, value in config.items() if key not in BUILT_IN_GROUPS}
        if isinstance(dataset, UnlistedEnvironment):
            with keeping_random_state(), evaluating(first_policy := make_policy(Draws(0))):
                dataset.try_policy(partial(own.decide, first_policy))
        return cls(
            dataset,
            make_policy,
            **sizes,
            device=device,
            settings=settings,
            config=dict(config) | sizes,
            has_own_learner=learner is not None,
            round_trip=read_value("round_trip", config.get("round_trip", True), bool),
        )

    @property
    def lists_arms(self) -> bool:
        return not isinstance(self.dataset, UnlistedEnvironment)

    @property
    def plays_alone(self) -> bool:
        """Whether anything may draw from the global random streams, which playing then seeds and leaves so."""
        return self.has_own_learner or not self.lists_arms or not getattr(self.dataset, "follows_generator", True)

    def target_steps(self, estimators: Iterable[str]) -> set[int]:
        """The policies whose true values these estimators are judged against."""
        return {step for name in estimators for step in self._targets[name]}

    def play(self, policy: Any, draws: Draws) -> Iterator[PlayedStep]:
        """Yields each step while `policy` is still the one that acted on it. π_T never acts, so is not learned."""
        dataset = self.dataset.start(draws) if isinstance(self.dataset, EnvironmentDataset) else self.dataset
        if self.plays_alone:
            # Again, since a function that builds a learner may have set a fixed seed.
            seed_globally(draws.seeds()[0])
        for step in range(self.steps):
            contexts, means = dataset.draw_contexts(draws, self.batch_size)
            probabilities, predictions, actions = self._act(policy, contexts, means, draws)
            if predictions is not None and not bool(predictions.sum().isfinite()):
                raise CramError(f"algorithm: training diverged at step {step}. Lower algorithm.learning_rate.")
            rewards = dataset.draw_rewards(draws, means, actions)
            yield (played := PlayedStep(contexts, probabilities, predictions, actions, rewards))
            if step == self.steps - 1:
                return
            if self.has_own_learner:
                own.teach(policy, played.contexts, played.actions, played.rewards)
            else:
                policy.update(played.contexts, played.actions, played.rewards, draws)

    def _act(
        self, policy: Any, contexts: Tree, means: Tensor, draws: Draws
    ) -> tuple[Tensor | None, Tensor | None, Tensor]:
        """The probabilities, the predictions and the actions of a `PlayedStep`."""
        with evaluating(policy):
            if not self.lists_arms:
                output = own.decide(policy, contexts)
                table = output if isinstance(output, Tensor) else None
                return table, None, draw_actions(output, contexts, draws.seeds()[0])
            if self.has_own_learner:
                probabilities, predictions = own.act(policy, contexts, means.shape[-1]), None
            else:
                probabilities, predictions = policy.act(contexts)
        return probabilities, predictions, sample_actions(probabilities, draws.uniform(self.batch_size))

    def true_value(
        self,
        policy: nn.Module,
        transform: Callable[[Tensor], Tensor] = lambda same: same,
        step: int | None = None,
        replication: int = 0,
    ) -> Tensor:
        """Where true values are sampled, a `step` that weighs little in every target gets one fold of the sample.

        The folds take turns, so that a mixture's true value still rests on all of it. Where actions are drawn for it,
        each `replication` draws its own, so that their noise does not pass for a bias.
        """

        def act(contexts: Tree) -> Tensor:
            return transform(own.decide(policy, contexts) if self.has_own_learner else policy(contexts))

        is_light = step and all(target.get(step, 0) <= 1 / N_FOLDS for target in self._targets.values())
        with evaluating(policy):
            if isinstance(self.dataset, EnvironmentDataset):
                return self.dataset.true_value(act, self.device, step if is_light else None, replication)
            return self.dataset.true_value(act, self.device)

    @cached_property
    def _targets(self) -> dict[str, Target]:
        sizes = np.full(self.steps, self.batch_size)
        saved = np.union1d(np.arange(0, self.steps, self.checkpoint_every), self.steps - 1)
        return {name: choose_target(name, sizes, self.settings, saved) for name in ESTIMATORS}


def _is_unlisted(environment: Any) -> bool:
    """One that has both interfaces is played by its arms. One that has a part of either is told what it lacks."""
    is_listed = hasattr(environment, "sample") and hasattr(environment, "n_arms")
    return not is_listed and any(callable(getattr(environment, name, None)) for name in ("contexts", "mean_reward"))


def _check_fit(algorithm: Algorithm, dataset: Dataset) -> None:
    if algorithm.action == (dataset.action or "price"):
        return
    (chosen, _, datasets), (taken, algorithms, _) = _FITTING[algorithm.action], _FITTING[dataset.action]
    raise CramError(
        f"algorithm: {algorithm.name} chooses {chosen}, but the dataset {dataset.summary.name} takes {taken}. Use "
        f"algorithm={algorithms}, or a learner of your own. For {algorithm.name}, use {datasets}."
    )


def settings_in(config: Mapping[str, Any]) -> EvaluationSettings:
    """The evaluation settings that a config gives a value."""
    given = {name: config.get(name) for name in ("confidence", "variance")}
    given |= {"split_weights": config.get("splitting", {}).get("weights"), **config.get("evaluation", {})}
    spellings = {"confidence": "confidence", "variance": "variance", "split_weights": "splitting.weights"}
    given = {name: value for name, value in given.items() if value is not None}
    return EvaluationSettings.read(given, "evaluation.", spellings)


def check_same_config(now: Mapping[str, Any], before: Any, keys: tuple[str, ...], prefix: str = "") -> None:
    """Resuming with other settings would splice two experiments into one result."""
    for key in keys:
        new, old = now.get(key), before.get(key, _ADDED_KEYS.get(prefix + key)) if isinstance(before, Mapping) else None
        if isinstance(new, Mapping) and isinstance(old, Mapping):
            check_same_config(new, old, tuple({**new, **old}), f"{prefix}{key}.")
        elif new != old:
            raise CramError(
                f"resume: {prefix}{key} is {new!r} now, but was {old!r}. Give the settings that it was started with, "
                "or another output_dir."
            )
