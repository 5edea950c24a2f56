"""An estimate with its standard error and confidence interval."""

from dataclasses import dataclass
from statistics import NormalDist

from torch import Tensor


@dataclass(frozen=True)
class Interval:
    """Each field has the log's leading dimensions."""

    value: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor


def normal_interval(value: Tensor, variance: Tensor, confidence: float) -> Interval:
    std_error = variance.clamp_min(0).sqrt()
    radius = NormalDist().inv_cdf((1 + confidence) / 2) * std_error
    return Interval(value, std_error, value - radius, value + radius)
