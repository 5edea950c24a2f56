"""Bandits whose actions cannot be listed, each as a policy that also knows its world, and a loop that trains them."""

import tempfile
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Dirichlet, Independent, Normal

import cramtorch

N_FEATURES = 6


def fixed(*shape: int) -> Tensor:
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape)))


class Bandit(nn.Module):
    """`forward` gives the distribution of the actions.

    Attributes:
        n_truth_rows: how many contexts give its true value closely enough.
    """

    n_truth_rows = 60_000

    def means(self, contexts: Tensor, actions: Tensor) -> Tensor:
        """(rows, parts) the chance of each part of the reward, such as a click on each item."""
        raise NotImplementedError

    def rewards(self, contexts: Tensor, actions: Tensor) -> Tensor:
        return torch.bernoulli(self.means(contexts, actions)).sum(1)

    def row_values(self, contexts: Tensor) -> Tensor:
        """(rows,) whose mean is the policy's value."""
        return self.means(contexts, self(contexts).sample()).sum(1)

    @torch.no_grad()
    def true_value(self) -> float:
        parts = torch.randn(self.n_truth_rows, N_FEATURES).split(4000)
        return float(torch.cat([self.row_values(contexts) for contexts in parts]).double().mean())


class Price(Bandit):
    """A price from a Gaussian; the reward is the price if the visitor buys."""

    taste, n_truth_rows = fixed(6) / 3, 400_000

    def __init__(self) -> None:
        super().__init__()
        self.mean, self.log_std = nn.Linear(6, 1), nn.Parameter(torch.zeros(()))

    def forward(self, contexts: Tensor) -> Normal:
        return Normal(self.mean(contexts)[:, 0], self.log_std.exp())

    def means(self, contexts: Tensor, actions: Tensor) -> Tensor:
        prices = 1 + 0.9 * actions.tanh()
        return (prices * torch.sigmoid(4 * (1.2 + 0.6 * contexts @ self.taste - prices)))[:, None]

    def rewards(self, contexts: Tensor, actions: Tensor) -> Tensor:
        prices = 1 + 0.9 * actions.tanh()
        return prices * torch.bernoulli(self.means(contexts, actions)[:, 0] / prices)


class Slate(Bandit):
    """Three of 30 items, in order; the reward is the number of clicks."""

    taste = fixed(6, 30)

    def __init__(self) -> None:
        super().__init__()
        self.ranker = cramtorch.PlackettLuce(nn.Linear(6, 30), k=3)

    def forward(self, contexts: Tensor) -> Any:
        return self.ranker(contexts)

    def means(self, contexts: Tensor, actions: Tensor) -> Tensor:
        return torch.sigmoid(0.5 * contexts @ self.taste - 2).gather(1, actions) * torch.tensor([1, 0.6, 0.4])


@dataclass
class _Choice:
    """A choice whose alternatives the evaluator is not shown."""

    logits: Tensor

    def sample(self) -> Tensor:
        cumulative = self.logits.softmax(-1).cumsum(-1)
        return torch.searchsorted(cumulative, cumulative[:, -1:] * torch.rand(len(cumulative), 1))[:, 0]

    def log_prob(self, actions: Tensor) -> Tensor:
        return self.logits.log_softmax(-1).gather(1, actions[:, None])[:, 0]


class Catalogue(Bandit):
    """One of 1,000 items, by a two-tower softmax."""

    items, taste, n_truth_rows = fixed(1000, 5), fixed(6, 5), 12_000

    def __init__(self) -> None:
        super().__init__()
        self.user = nn.Linear(6, 5)

    def forward(self, contexts: Tensor) -> _Choice:
        return _Choice(self.user(contexts) @ self.items.T)

    def means(self, contexts: Tensor, actions: Tensor) -> Tensor:
        return torch.sigmoid(0.15 * (contexts @ self.taste * self.items[actions]).sum(1, keepdim=True) - 2)


@dataclass
class _Tokens:
    """Each token's logits are the prompt's, plus a row of `transitions` for the token before it."""

    prompt: Tensor
    transitions: Tensor
    length: int

    def sample(self) -> Tensor:
        tokens = [torch.full((len(self.prompt),), 16)]
        for _ in range(self.length):
            tokens.append(_Choice(self.prompt + self.transitions[tokens[-1]]).sample())
        return torch.stack(tokens[1:], 1)

    def log_prob(self, actions: Tensor) -> Tensor:
        logits = self.prompt[:, None] + self.transitions[nn.functional.pad(actions, (1, -1), value=16)]
        return logits.log_softmax(-1).gather(2, actions[..., None]).double().sum((1, 2))


class Text(Bandit):
    """Tokens from a vocabulary of 16. A text is right if the prompt's token makes up a quarter of it."""

    def __init__(self, length: int = 12) -> None:
        super().__init__()
        self.prompt, self.transitions, self.length = nn.Linear(6, 16), nn.Parameter(torch.zeros(17, 16)), length

    def forward(self, contexts: Tensor) -> _Tokens:
        return _Tokens(self.prompt(contexts), self.transitions, self.length)

    def means(self, contexts: Tensor, actions: Tensor) -> Tensor:
        return (4 * (actions == contexts.argmax(1, keepdim=True)).sum(1, keepdim=True) >= self.length).float()


class Budget(Bandit):
    """Shares of a budget over four channels, from a Dirichlet. Each channel's return levels off."""

    taste = fixed(6, 4)

    def __init__(self) -> None:
        super().__init__()
        self.strengths = nn.Linear(6, 4)

    def forward(self, contexts: Tensor) -> Dirichlet:
        return Dirichlet(1 + nn.functional.softplus(self.strengths(contexts)))

    def means(self, contexts: Tensor, actions: Tensor) -> Tensor:
        return torch.sigmoid(contexts @ self.taste - 1) * (1 - (-2 * actions).exp())


class Layout(Bandit):
    """Which of ten parts a page shows, each by a coin of its own. A part pleases some visitors and annoys others."""

    taste = fixed(6, 10)

    def __init__(self) -> None:
        super().__init__()
        self.logits = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 10))

    def forward(self, contexts: Tensor) -> Independent:
        return Independent(Bernoulli(logits=self.logits(contexts)), 1)

    def means(self, contexts: Tensor, actions: Tensor) -> Tensor:
        return torch.sigmoid(0.4 * ((contexts @ self.taste).tanh() * actions).sum(1, keepdim=True) - 1.5)


def reinforce(policy: Bandit, steps: int, batch: int, rate: float, seed: int) -> tuple[cramtorch.Result, Tensor]:
    """The quick evaluation of a run, and its rewards. `policy` ends as the last one that acted."""
    optimizer, all_rewards = torch.optim.Adam(policy.parameters(), rate), []
    with tempfile.TemporaryDirectory() as store:
        with cramtorch.Recorder(store, seed=seed, round_trip=False) as recorder:
            for step in range(steps):
                actions = recorder.act(policy, contexts := torch.randn(batch, N_FEATURES))
                recorder.observe(rewards := policy.rewards(contexts, actions))
                all_rewards.append(rewards)
                if step < steps - 1:
                    optimizer.zero_grad()
                    (-(rewards - rewards.mean()) * policy(contexts).log_prob(actions)).mean().backward()
                    optimizer.step()
        return cramtorch.evaluate(store, policy, quick=True, progress=False), torch.cat(all_rewards)


# The bandit, steps, batch size and learning rate.
DEVELOPED = [
    (Price, 60, 100, 0.03),
    (Price, 30, 2000, 0.05),
    (Slate, 60, 100, 0.02),
    (Slate, 40, 1000, 0.03),
    (Catalogue, 40, 100, 0.02),
    (Text, 80, 64, 0.02),
    (Text, 40, 256, 0.06),
]
# These were made up once the headline's constants were fixed.
LATER = [(Budget, 50, 120, 0.03), (Layout, 45, 150, 0.01)]
