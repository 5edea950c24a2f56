"""All rows of a store at once, for code that has room for tables of rows × arms."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from cramtorch.structured.segments import SegmentedContexts


@dataclass(frozen=True)
class Batches:
    """The rows of a store. Where the number of arms varies, `arms` is the most, and the others are not available.

    Attributes:
        contexts: in segments, each with its own shapes and number of arms.
        actions: (rows,) int64.
        rewards: (rows,) float64, NaN where the reward has not arrived.
        probabilities: (rows, arms), which the actions were drawn from. On a row that is `chosen_only`, the other
            arms have 0.
        predictions: (rows, arms), or None if the policy has no `predict_rewards`.
        available: (rows, arms) bool, or None if every arm always was.
        floor: (steps,) float64, or None if the policy has no `floor`.
        sizes: (steps,) the rows of each step.
        is_masked: whether any step was given a mask.
        chosen_only: (rows,) bool, where only the action's propensity is known; or None if that is nowhere.
    """

    contexts: SegmentedContexts
    actions: Tensor
    rewards: Tensor
    probabilities: Tensor
    sizes: np.ndarray
    predictions: Tensor | None = None
    available: Tensor | None = None
    floor: Tensor | None = None
    is_masked: bool = False
    chosen_only: Tensor | None = None
