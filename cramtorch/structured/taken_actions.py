"""What a policy that returns a distribution is run on: rows of contexts, with the actions that were taken on them."""

from typing import NamedTuple

from torch import Tensor

from cramtorch.structured.trees import Tree


class TakenActions(NamedTuple):
    """It is a tree, and goes wherever contexts go. A policy's table on it is (rows, 1): the ratios π(a_i | x_i) / p_i.

    Attributes:
        actions: (rows, ...) of any type.
        log_propensities: (rows,) float64 log p_i, of a probability or of a density.
        available: (rows, items) bool, for the policy's `forward`; None without a mask.
    """

    contexts: Tree
    actions: Tensor
    log_propensities: Tensor
    available: Tensor | None
