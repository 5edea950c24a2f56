"""What a policy's table means: the probabilities of listed arms, or the importance ratio of the action that was drawn.

Where actions cannot be listed, a table has one column, π(a_i | x_i) / p_i. The logging policy's is all ones, and so are
the propensities. A sum over the arms that is linear in the policy, and Σ_a g h / p, then become their unbiased
estimates from the one draw, and need no code of their own. What does differ is here.
"""

from dataclasses import dataclass

from torch import Tensor

from cramtorch.logs import arm_tables


class ListedArms:
    """Tables are (..., rows, arms) probabilities."""

    is_listed = True
    has_uniform_policy = True

    def modelled(self, policy: Tensor, predictions: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """(..., rows) Σ_a π(a | x) μ(x, a), in fresh memory.

        Args:
            mass: Σ_a π(a | x), which is 1 for a policy and 0 for a difference of two.
        """
        return arm_tables.expectation(policy, predictions)

    def distances(self, near: Tensor, other: Tensor) -> Tensor:
        """(..., rows) whose mean is the total variation between two policies.

        Args:
            near: the one that is more like the rows' logging policy.
        """
        return (near - other).abs_().sum(-1) / 2


@dataclass(frozen=True, eq=False)
class DrawnActions:
    """Tables are (rows, 1) importance ratios, and a reward model knows the context alone.

    Attributes:
        has_uniform_policy: whether the support is bounded, so that the source has a table "uniform".
        log_propensities: (rows,) float64.
        numbers: (rows,) the actions, if each is a single number.
    """

    has_uniform_policy: bool
    log_propensities: Tensor
    numbers: Tensor | None
    is_listed = False

    def modelled(self, policy: Tensor, predictions: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """The baseline times the known mass. With the ratio in its place, the baseline would cancel from a score."""
        return policy.new_empty(policy.shape[:-1]).copy_(predictions[..., 0] * mass)

    def distances(self, near: Tensor, other: Tensor) -> Tensor:
        """Σ_a |g − h| / 2 = Σ_a (g − h)₊, which the ratios of `near` bound however heavy those of `other` are."""
        return (near - other)[..., 0].clamp_min_(0)


ActionSpace = ListedArms | DrawnActions
