"""Bandits whose actions cannot be listed. A price's true value is known in closed form."""

import copy
from dataclasses import dataclass, field

import torch
from torch import nn
from torch.distributions import Normal

import cramtorch


def seeded(make, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return make()


class Head(nn.Module):
    """`make` turns a linear layer's (rows, width) outputs into a distribution."""

    def __init__(self, make, width=2):
        super().__init__()
        self.make, self.layer = make, seeded(lambda: nn.Linear(3, width))

    def forward(self, contexts):
        return self.make(self.layer(contexts))


class Price(nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.log_scale = seeded(lambda: nn.Linear(3, 1)), nn.Parameter(torch.zeros(()))

    def forward(self, contexts):
        return Normal(self.mean(contexts)[:, 0], self.log_scale.exp())


class PriceWithBaseline(Price):
    def predict_rewards(self, contexts):
        return 0.3 + 0.1 * self.mean(contexts)[:, 0]


def slates(n_items=5, k=2):
    return cramtorch.PlackettLuce(seeded(lambda: nn.Linear(3, n_items)), k=k)


def pays_near_first_feature(contexts, actions):
    return (-(actions.reshape(len(actions), -1)[:, 0] - contexts[:, 0]).square() / 2).exp()


@torch.no_grad()
def price_value(policy):
    """Action less feature is N(m, v) over contexts and draws, and E exp(−z² / 2) = exp(−m² / 2(1 + v)) / √(1 + v)."""
    variance = (policy.mean.weight[0] - torch.eye(3)[0]).square().sum() + (2 * policy.log_scale).exp()
    return float((-policy.mean.bias[0].square() / (2 + 2 * variance)).exp() / (1 + variance).sqrt())


@dataclass
class Run:
    """One entry a step. `policies` are copies of those that acted."""

    policies: list = field(default_factory=list)
    contexts: list = field(default_factory=list)
    actions: list = field(default_factory=list)
    rewards: list = field(default_factory=list)


def reinforce(store, policy, n_steps=8, size=20, rate=0.03, pays=pays_near_first_feature, mask=None, **options):
    run, generator = Run(), torch.Generator().manual_seed(1)
    optimizer = torch.optim.Adam([each for each in policy.parameters() if each.requires_grad], rate)
    with cramtorch.Recorder(store, **{"seed": 0} | options) as recorder:
        for step in range(n_steps):
            contexts = torch.randn(size, 3, generator=generator)
            masks = {} if mask is None else {"available": mask(contexts)}
            actions = recorder.act(policy, contexts, **masks, checkpoint=step == n_steps - 1)
            recorder.observe(rewards := pays(contexts, actions))
            for kept, new in zip(vars(run).values(), (copy.deepcopy(policy), contexts, actions, rewards), strict=True):
                kept.append(new)
            optimizer.zero_grad()
            (-(rewards - rewards.mean()) * policy(contexts, **masks).log_prob(actions)).mean().backward()
            optimizer.step()
    run.recorder = recorder
    return run
