"""What `quick=True` costs on a price, a slate and a text, in passes.

    python scripts/benchmark_actions.py [policies=price,slate,…] [networks=linear,mlp] [steps=100] [rounds=3]

A pass is one call of the policy, with `log_prob`, on all rows; each policy has enough rows for that to take 0.2 s or
more. The same work in parts of 10,000 rows fits the cache, and is given too. Each round times all three in turn, as the
process's CPU time on one thread. `stores=FOLDER` keeps the stores, and uses those that are there.
"""

import math
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

import cramtorch
from cramtorch.store.reader import Store

N_FEATURES, SHORTEST_PASS, PART_ROWS = 6, 0.2, 10_000
NETWORKS: dict[str, Callable[[int], nn.Module]] = {
    "linear": partial(nn.Linear, N_FEATURES),
    "mlp": lambda width: nn.Sequential(
        nn.Linear(N_FEATURES, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, width)
    ),
}


def fixed(*shape: int) -> Tensor:
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape)))


class Price(nn.Module):
    """A price from a Gaussian; the reward is the price if the visitor buys."""

    taste = fixed(N_FEATURES) / 3

    def __init__(self, network: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.mean, self.log_std = network(1), nn.Parameter(torch.zeros(()))

    def forward(self, contexts: Tensor) -> Any:
        return torch.distributions.Normal(self.mean(contexts)[:, 0], self.log_std.exp())

    def rewards(self, contexts: Tensor, actions: Tensor) -> Tensor:
        prices = 1 + 0.9 * actions.tanh()
        return prices * (4 * (1.2 + 0.6 * contexts @ self.taste - prices)).sigmoid().bernoulli()


class Slate(nn.Module):
    """Three of 30 items, in order; the reward is the number of clicks."""

    taste = fixed(N_FEATURES, 30)

    def __init__(self, network: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.scores = network(30)

    def forward(self, contexts: Tensor) -> Any:
        return Places(self.scores(contexts))

    def rewards(self, contexts: Tensor, actions: Tensor) -> Tensor:
        chances = (0.5 * contexts @ self.taste - 2).sigmoid().gather(1, actions) * torch.tensor([1, 0.6, 0.4])
        return chances.bernoulli().sum(1)


class Places:
    """Plackett-Luce as a user might write it, in float32."""

    def __init__(self, scores: Tensor) -> None:
        self.scores = scores

    def sample(self) -> Tensor:
        return (self.scores - torch.empty_like(self.scores).exponential_().log()).topk(3).indices

    def log_prob(self, value: Tensor) -> Tensor:
        scores, total = self.scores, torch.zeros(())
        for item in value.T[..., None]:
            total = total + scores.log_softmax(-1).gather(1, item)[:, 0]
            scores = scores.scatter(1, item, -1e9)
        return total


class OurSlate(Slate):
    def __init__(self, network: Callable[[int], nn.Module]) -> None:
        super().__init__(lambda n_items: cramtorch.PlackettLuce(network(n_items), k=3))

    def forward(self, contexts: Tensor) -> Any:
        return self.scores(contexts)


class Text(nn.Module):
    """Twelve tokens of 16, each given the one before; it is right if the prompt's token comes three times."""

    def __init__(self, network: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.prompt, self.previous = network(16), nn.Parameter(torch.zeros(17, 16))

    def forward(self, contexts: Tensor) -> Any:
        return Tokens(self.prompt(contexts), self.previous)

    def rewards(self, contexts: Tensor, actions: Tensor) -> Tensor:
        return ((actions == contexts.argmax(1, keepdim=True)).sum(1) >= 3).float()


class Tokens:
    def __init__(self, prompts: Tensor, previous: Tensor) -> None:
        self.prompts, self.previous = prompts, previous

    def sample(self) -> Tensor:
        tokens = [torch.full((len(self.prompts),), 16)]
        for _ in range(12):
            tokens.append((self.prompts + self.previous[tokens[-1]]).softmax(-1).multinomial(1)[:, 0])
        return torch.stack(tokens[1:], 1)

    def log_prob(self, value: Tensor) -> Tensor:
        before = nn.functional.pad(value, (1, -1), value=16)
        log_chances = (self.prompts[:, None] + self.previous[before]).log_softmax(-1)
        return log_chances.gather(2, value[..., None]).sum((1, 2))


POLICIES = {"price": Price, "slate": Slate, "text": Text, "plackett_luce": OurSlate}


def timed(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


@torch.no_grad()
def time_pass(policy: nn.Module, contexts: Tensor, actions: Tensor, part_rows: int) -> float:
    parts = list(zip(contexts.split(part_rows), actions.split(part_rows), strict=True))
    return min(timed(lambda: [policy(rows).log_prob(taken).shape for rows, taken in parts]) for _ in range(2))


@torch.no_grad()
def enough_rows(policy: nn.Module) -> int:
    contexts = torch.randn(PART_ROWS, N_FEATURES)
    actions = policy(contexts).sample()
    # With a margin, since later timings differ.
    while (shortfall := 1.1 * SHORTEST_PASS / time_pass(policy, contexts, actions, len(actions))) > 1:
        rows = torch.arange(int(len(actions) * min(1.1 * shortfall, 4))) % PART_ROWS
        contexts, actions = contexts[rows], actions[rows]
    return len(actions)


def record(store: Path, policy: Any, steps: int) -> None:
    """REINFORCE. It learns from 1,000 rows of each batch, which is enough to make every checkpoint differ."""
    batch_size, optimizer = math.ceil(enough_rows(policy) / steps), torch.optim.Adam(policy.parameters(), 0.003)
    with cramtorch.Recorder(store, seed=0) as recorder:
        for _ in range(steps):
            contexts = torch.randn(batch_size, N_FEATURES)
            actions = recorder.act(policy, contexts)
            recorder.observe(rewards := policy.rewards(contexts, actions))
            optimizer.zero_grad()
            (-(rewards - rewards.mean())[:1000] * policy(contexts[:1000]).log_prob(actions[:1000])).mean().backward()
            optimizer.step()


def measure(folder: Path, name: str, network: str, steps: int, rounds: int) -> str:
    torch.manual_seed(0)
    policy, store = POLICIES[name](NETWORKS[network]), folder / f"{name}_{network}_{steps}"
    if not store.exists():
        record(store, policy, steps)
    contexts, actions, *_ = Store(store).policy_inputs(slice(None)).segments[0].tree
    passes, in_parts, quick = [], [], []
    for _ in range(rounds):
        passes.append(time_pass(policy, contexts, actions, len(actions)))
        in_parts.append(time_pass(policy, contexts, actions, PART_ROWS))
        quick.append(timed(partial(cramtorch.evaluate, store, policy, quick=True, device="cpu", progress=False)))

    def ratio(units: list[float]) -> str:
        ratios = [seconds / unit for seconds, unit in zip(quick, units, strict=True)]
        return f"{median(ratios):.1f} ({min(ratios):.1f}–{max(ratios):.1f})"

    cells = [name, network, f"{len(actions):,}", f"{median(passes):.2f} s", f"{median(quick):.2f} s"]
    return "| " + " | ".join([*cells, ratio(passes), ratio(in_parts)]) + " |"


def main(
    policies: str = "price,slate,plackett_luce,text",
    networks: str = "linear,mlp",
    steps: str = "100",
    rounds: str = "3",
    stores: str | None = None,
) -> None:
    torch.set_num_threads(1)
    print("| policy | network | rows | a pass | `quick` | passes | passes in parts |\n" + "| --- " * 7 + "|")
    for name in policies.split(","):
        for network in networks.split(","):
            with tempfile.TemporaryDirectory() if stores is None else nullcontext(stores) as folder:
                print(measure(Path(folder), name, network, int(steps), int(rounds)), flush=True)


if __name__ == "__main__":
    main(**dict(argument.split("=") for argument in sys.argv[1:]))
