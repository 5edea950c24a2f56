"""The average of several checkpoints of one policy, which the estimate `mixture` is about."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.draws import sample_actions
from cramtorch.logs.arm_tables import restrict
from cramtorch.structured import trees


class MixturePolicy(nn.Module):
    """What `load_policy(..., which="mixture")` gives. Its members share the tensors that did not change between them.

    Attributes:
        members, policy_steps, weights: each checkpoint, its step, and its share of the mixture's rows.

    >>> mixture = cramtorch.load_policy("store", policy, "mixture")
    >>> mixture(torch.randn(5, 4)).shape, mixture.act(torch.randn(5, 4)).shape
    (torch.Size([5, 3]), torch.Size([5]))
    """

    def __init__(self, members: Sequence[nn.Module], weights: Mapping[int, float]) -> None:
        super().__init__()
        self.members, self.policy_steps = nn.ModuleList(members), list(weights)
        self.weights = torch.tensor([*weights.values()], dtype=torch.float64)

    def forward(self, contexts: Any, available: Tensor | None = None) -> Tensor:
        """The averaged probabilities (rows, arms), at the cost of a call of every member."""
        terms = (_call(member, contexts, available) for member in self.members)
        first, *others = self.weights.tolist()
        return sum((weight * next(terms) for weight in others), first * next(terms))

    def draw(self, generator: torch.Generator | None = None) -> nn.Module:
        """One member, chosen by its weight with a generator on the CPU."""
        return self.members[int(torch.multinomial(self.weights, 1, generator=generator))]

    @torch.no_grad()
    def act(self, contexts: Any, available: Tensor | None = None, generator: torch.Generator | None = None) -> Tensor:
        """(rows,) arms, from one call of one drawn member. Each row's arm has the chances that `forward` gives."""
        probabilities = _call(self.draw(generator), contexts, available)
        uniform = torch.rand(len(probabilities), dtype=torch.float64, device="cpu", generator=generator)
        return sample_actions(probabilities, uniform.to(probabilities.device))


def _call(member: nn.Module, contexts: Any, available: Tensor | None) -> Tensor:
    """As the recorder called it. A mask applies to each member, not to their average."""
    contexts = policy_calls.as_contexts(contexts, member)
    mask = None if available is None else torch.as_tensor(available, device=trees.first_leaf(contexts).device).bool()
    output = policy_calls.call(member, contexts, mask)
    return restrict(output.to(torch.promote_types(output.dtype, torch.float32)), mask)
