"""A seeded generator of training histories: a world, a learner, a schedule, and up to three events at random times.

Most events fall in the last sixth of the run, where they are hardest for an estimator.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

import torch
from habits import WORLDS, History, Learner, make_world
from torch import Tensor

_MOST_ROWS = 10_000


@dataclass
class Training:
    """What is done after each step. Events change it."""

    times: int
    rate: float
    first_step: int
    is_paused: bool = False

    def run(self, learner: Learner, factor: float = 1.0, times: int | None = None) -> None:
        if learner.kind == "gradient":
            learner.ppo(min(times or self.times, 4), self.rate * factor)
        else:
            learner.regress(times or self.times, self.rate * factor, first_step=self.first_step)


# An event is called after every step with the steps since its own, which are negative before it.
Event = Callable[[Learner, Training, int], None]


def once(action: Callable[[Learner, Training], object]) -> Event:
    def event(learner: Learner, training: Training, elapsed: int) -> None:
        if elapsed == 0:
            action(learner, training)

    return event


def unfreeze(draw: random.Random) -> Event:
    more_times = draw.choice([1, 2, 4])

    def event(learner: Learner, training: Training, elapsed: int) -> None:
        learner.network[0].requires_grad_(elapsed >= 0)
        training.times *= more_times if elapsed == 0 else 1

    return event


def pause(draw: random.Random) -> Event:
    """Training stops for good, or was stopped for a while until now."""
    first, stop = draw.choice([(0, math.inf), (-draw.randint(3, 30), 0)])
    return lambda learner, training, elapsed: setattr(training, "is_paused", first <= elapsed < stop)


def change_rate(draw: random.Random) -> Event:
    factor = draw.choice([0.1, 3, 6])
    return once(lambda learner, training: setattr(training, "rate", factor * training.rate))


def reset(draw: random.Random) -> Event:
    is_head_only, times = draw.random() < 0.4, draw.choice([1, 10, 30])

    def action(learner: Learner, training: Training) -> None:
        learner.network[2].reset_parameters() if is_head_only else learner.reset()
        training.run(learner, times=times)

    return once(action)


def retrain(draw: random.Random) -> Event:
    """From scratch, every so many steps, with no training between."""
    interval, times = draw.randint(5, 14), draw.choice([15, 30])

    def event(learner: Learner, training: Training, elapsed: int) -> None:
        training.is_paused = True
        if elapsed % interval == 0:
            learner.reset()
            training.run(learner, 2, times)

    return event


def roll_back(draw: random.Random) -> Event:
    share = draw.uniform(0.1, 0.9)
    return once(lambda learner, _: learner.policy.load_state_dict(learner.states[int(share * len(learner.states))]))


def corrupt_rows(draw: random.Random) -> Event:
    def faults(learner: Learner, contexts: Tensor, actions: Tensor, rewards: Tensor) -> list[tuple[Tensor, ...]]:
        return [
            (-contexts, actions, rewards),
            (contexts.roll(1, 1), actions, rewards),
            (contexts, (actions + 1) % learner.n_arms, rewards),
            (contexts, actions, -rewards),
            (contexts, actions, rewards.roll(1)),
        ]

    fault = draw.randrange(5)
    return once(lambda learner, _: setattr(learner, "corrupt", lambda *rows: faults(learner, *rows)[fault]))


def corrupt_weights(draw: random.Random) -> Event:
    scale = draw.uniform(0.2, 1.2)

    def action(learner: Learner, training: Training) -> None:
        for weights in learner.network.parameters():
            weights.data += scale * weights.data.square().mean().sqrt() * torch.randn_like(weights)

    return once(action)


def change_exploration(draw: random.Random) -> Event:
    before, after = draw.sample([0.02, 0.1, 0.4, 1.0], 2)
    ramp = draw.choice([1, 1, 8, 30])

    def event(learner: Learner, training: Training, elapsed: int) -> None:
        learner.policy.epsilon = after + (before - after) * min(1, max(0, -elapsed / ramp))

    return event


def compress(draw: random.Random) -> Event:
    """The weights are rounded to a few levels, or the smaller half of them is pruned."""
    n_levels = draw.choice([0, 1, 3])

    def action(learner: Learner, training: Training) -> None:
        for weights in learner.network.parameters():
            sizes, unit = weights.data.abs(), weights.data.abs().max() / max(n_levels, 1) + 1e-12
            weights.data = (weights.data / unit).round() * unit if n_levels else weights.data * (sizes > sizes.median())

    return once(action)


def push_an_arm(draw: random.Random) -> Event:
    """A business rule favours one arm, or holds it back."""
    arm, push = draw.randrange(60), draw.choice([-3, 0.2, 1])
    return once(lambda learner, _: learner.network[2].bias.data[arm % learner.n_arms].add_(push))


def average_checkpoints(draw: random.Random) -> Event:
    n_averaged = draw.randint(3, 15)

    def action(learner: Learner, training: Training) -> None:
        states = learner.states[-n_averaged:]
        for name, weights in learner.policy.named_parameters():
            weights.data = torch.stack([state[name] for state in states]).mean(0)
        training.is_paused = True

    return once(action)


def alternate(draw: random.Random) -> Event:
    """An old model and the latest one take turns."""
    share, turn = draw.uniform(0.1, 0.6), draw.choice([1, 2])

    def event(learner: Learner, training: Training, elapsed: int) -> None:
        if elapsed >= 0:
            latest = len(learner.states) - 1 - elapsed
            learner.policy.load_state_dict(learner.states[latest if elapsed // turn % 2 else int(share * latest)])

    return event


def forget(draw: random.Random) -> Event:
    """From now on it trains hard, on the latest batch alone."""

    def action(learner: Learner, training: Training) -> None:
        training.first_step, training.times = -1, 12

    return once(action)


def decay_weights(draw: random.Random) -> Event:
    factor = draw.uniform(0.6, 0.9)

    def event(learner: Learner, training: Training, elapsed: int) -> None:
        for weights in learner.network.parameters():
            weights.data *= factor if elapsed >= 0 else 1

    return event


# These were made up once the headline's constants were fixed.
LATER_EVENTS = [compress, push_an_arm, average_checkpoints, alternate, forget, decay_weights]
EVENTS = [unfreeze, pause, change_rate, reset, retrain, roll_back, corrupt_rows, corrupt_weights, change_exploration]
SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1,
    "decay": lambda done: 1 / (1 + 9 * done),
    "cosine": lambda done: 1 + math.cos(math.pi * done),
    "warm-up": lambda done: 3 * done**3,
    "cycles": lambda done: 1 + math.cos(math.pi * (3.2 * done % 1)),
}


def generate(seed: int, events: list[Callable[[random.Random], Event]] = EVENTS) -> History:
    draw = random.Random(seed)
    world_name, kind = draw.choice(WORLDS), draw.choice(["greedy", "greedy", "softmax", "gradient"])
    world = make_world(world_name, variant=draw.randint(1, 1000), noise=draw.choice([0.0, 0.5, 1.0]))
    n_steps = draw.randint(15, 70)
    batch_sizes = [min(round(20 * 25 ** draw.random()), _MOST_ROWS // n_steps)] * n_steps

    def moment() -> int:
        """The step after which something happens, so that at least one more step sees it."""
        share = draw.uniform(5 / 6, 1) if draw.random() < 0.65 else draw.uniform(0.2, 5 / 6)
        return min(int(share * n_steps) - 1, n_steps - 2)

    schedule = draw.choice(["constant", "constant", *SCHEDULES])
    described = [world_name, kind, f"{n_steps} steps of {batch_sizes[0]}", schedule]
    if draw.random() < 0.25:
        step, factor = moment() + 1, draw.choice([0.25, 3])
        batch_sizes[step:] = [round(factor * size) for size in batch_sizes[step:]]
        described.append(f"batches × {factor} from {step}")
    planned = [(maker, moment()) for maker in draw.sample(events, draw.choice([0, 1, 1, 1, 2, 2, 3]))]
    described += [f"{maker.__name__.replace('_', ' ')} after {step}" for maker, step in planned]
    timed_events = [(maker(draw), step) for maker, step in planned]
    training = Training(draw.choice([1, 2, 2, 4, 8]), draw.choice([0.003, 0.01, 0.02]), draw.choice([0, 0, 0, -3]))
    temperature = draw.choice([0.05, 0.15]) if kind == "softmax" else 1.0

    def habit(learner: Learner, step: int, done: float) -> None:
        if kind != "greedy":
            learner.policy.temperature = temperature
        if not training.is_paused:
            training.run(learner, SCHEDULES[schedule](done))
        for event, own_step in timed_events:
            event(learner, training, step - own_step)

    options = {"kind": kind, "width": draw.choice([16, 32, 32, 128]), "epsilon": draw.choice([0.05, 0.1, 0.2])}
    return History(", ".join(described), world, habit, batch_sizes, options)
