"""Thompson sampling's probabilities: each arm's chance of the highest draw, by deterministic quadrature.

With F_a the arms' distribution functions, G = Π F_a is that of the maximum, and

    P(a wins) = ∫ G d log F_a = ∫ s_a dG,     s_a = (log F_a)′ / (log G)′.

Each cell of one grid shares its rise of G among the arms by their rise in log F_a, with a correction for the change of
s_a across it. The shares sum to one. The grid follows quantiles of G, each node a Newton step from the last. Since
log G is concave a step never overshoots, so no cell is heavy, however unequal the variances are.
"""

import math

import torch
from torch import Tensor

from cramtorch.policies.rules import hide_unavailable, normalize_, tie_tolerance

_NODES = 20
# The grid starts this many standard deviations below some arm's mean, which leaves 0.0007 of G behind it.
_START = 3.2
# Few enough that the working tensors stay in a CPU's cache; an accelerator wants larger launches.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**16, 2**23


def winning_probabilities(mean: Tensor, spread: Tensor, available: Tensor | None = None) -> Tensor:
    """The chance that each of independent normal variables is the largest, to within 1e-3.

    Args:
        mean, spread: (..., arms, rows). A standard deviation may be 0; equal constants share evenly.
        available: (..., arms, rows) bool.
    """
    spread = torch.maximum(spread, tie_tolerance(mean.dtype) * mean.abs())
    mean, spread = torch.broadcast_tensors(hide_unavailable(mean, available), spread)
    shape = mean.movedim(-2, 0).shape
    mean, spread = (tensor.movedim(-2, 0).reshape(shape[0], -1) for tensor in (mean, spread))
    rows = max(1, (_CPU_ELEMENTS if mean.device.type == "cpu" else _ACCELERATOR_ELEMENTS) // shape[0])
    result = torch.empty_like(mean, memory_format=torch.contiguous_format)
    for out, means, spreads in zip(*(tensor.split(rows, 1) for tensor in (result, mean, spread)), strict=True):
        normalize_(out.copy_(_integrate(*_standardize(means, spreads))))
    return result.view(shape).movedim(0, -2)


def _standardize(mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """`offset` and `slope` such that F_a(x) = (1 + erf(offset_a + slope_a · x)) / 2, where the grid starts at x = 0.

    A narrow arm matters only close to that start, so from here on float32 resolves it.
    """
    unit = spread.amax(0).clamp_(min=1e-20)
    mean, spread = (mean - mean.amax(0)).div_(unit), (spread / unit).clamp_(min=1e-12)
    lowest = mean.sub_(spread, alpha=_START)
    slope = spread.reciprocal_().mul_(math.sqrt(0.5))
    offset = (lowest.amax(0) - lowest).mul_(slope).sub_(_START * math.sqrt(0.5))
    return offset.float(), slope.float()


def _integrate(offset: Tensor, slope: Tensor) -> Tensor:
    """(arms, rows). Each node costs O(arms)."""
    density_scale = slope / math.sqrt(math.pi)
    position = torch.zeros_like(offset[0])
    log_cdf, log_total, share, rate = _evaluate(offset, slope, density_scale, position)
    root = (0.5 * log_total).exp_()
    total = root.square()
    wins = share * total
    for remaining in range(_NODES, 0, -1):
        # Even steps in √G give every cell the same bound on its error.
        aim = root.mul_(1 - 1 / remaining).add_(1 / remaining).log_()
        position.addcdiv_(aim.sub_(log_total, alpha=0.5).clamp_(min=0), rate, value=2)
        next_log_cdf, next_log_total, next_share, rate = _evaluate(offset, slope, density_scale, position)
        root = (0.5 * next_log_total).exp_()
        next_total = root.square()
        rise, log_rise = next_total - total, (next_log_total - log_total).clamp_(min=1e-6)
        wins.addcmul_(log_cdf.sub_(next_log_cdf), rise / log_rise, value=-1)
        wins.addcmul_(share.sub_(next_share), rise.mul_(log_rise.clamp_(max=3)), value=-1 / 12)
        log_cdf, log_total, share, total = next_log_cdf, next_log_total, next_share, next_total
    # The last cell reaches to infinity, where every log F is 0.
    return wins.addcmul_(log_cdf, (1 - total) / log_total.clamp_(max=-1e-6)).clamp_(min=0)


def _evaluate(offset: Tensor, slope: Tensor, density_scale: Tensor, position: Tensor) -> tuple[Tensor, ...]:
    """log F_a, log G, s_a and (log G)′ at one node."""
    # Further out the density is as good as 0, and would become a denormal number, which is slow.
    argument = torch.addcmul(offset, slope, position).clamp_(max=7)
    cdf = argument.erf().add_(1).mul_(0.5)
    rates = argument.mul_(argument).neg_().exp_().mul_(density_scale).div_(cdf)
    log_cdf, rate = cdf.log_(), rates.sum(0)
    return log_cdf, log_cdf.sum(0), rates.div_(rate), rate
