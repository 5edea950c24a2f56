"""The one rule for whether a policy that is run again gives the probabilities that were logged.

Rounding moves every row by a small distance, and flips a near tie on a small share of the rows. A wrong module, or
state outside the checkpoint, does far more.
"""

from typing import NamedTuple

from torch import Tensor


class Allowance(NamedTuple):
    """What rounding explains.

    Attributes:
        distance: the total variation distance by which any row may move.
        share: of the rows, which may move further.
        repeat_distance: how far a row may move when the very same call is repeated.
    """

    distance: float
    share: float
    repeat_distance: float

    def count_beyond(self, distances: Tensor) -> int:
        """The rows that moved further than `distance`. NaN counts as further."""
        return int((~(distances <= self.distance)).sum())

    def is_exceeded(self, distances: Tensor) -> bool:
        """Whether too many rows did. A single row never is."""
        return self.count_beyond(distances) > max(1, self.share * distances.numel())


def allowance(is_half_precision: bool) -> Allowance:
    return Allowance(5e-2, 0.1, 1e-2) if is_half_precision else Allowance(3e-3, 0.02, 1e-4)


def is_repeat(reloaded: Tensor, logged: Tensor, actions: Tensor) -> bool:
    """Whether two (rows, arms) tables are as near as two calls in full precision, at the chosen arms too."""
    allowed, propensities = allowance(is_half_precision=False), logged.gather(1, actions[:, None])[:, 0]
    is_near = bool((distances(reloaded, logged) <= allowed.repeat_distance).all())
    return is_near and not allowed.count_beyond(distances(reloaded, propensities, actions))


def distances(reloaded: Tensor, logged: Tensor, actions: Tensor | None = None) -> Tensor:
    """(..., rows) total variation distances between tables of (..., rows, arms).

    Where only the chosen arm's propensity p was logged, `logged` is (..., rows), and so is `reloaded` unless
    `actions` are given to pick from its table. The distance is then |reloaded / p − 1| / 2, whose mean over the
    draw of the arm is the total variation on the arms that could be drawn. Tensors of one dimension are read so.
    """
    if actions is not None:
        reloaded = reloaded.gather(-1, actions.unsqueeze(-1)).squeeze(-1)
    elif logged.ndim > 1:
        return (reloaded - logged).abs().sum(-1) / 2
    return (reloaded / logged - 1).abs() / 2
