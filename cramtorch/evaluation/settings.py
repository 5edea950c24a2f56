"""The settings of an evaluation, checked once."""

from typing import Any, Literal

import torch
from pydantic import ValidationInfo, field_validator

from cramtorch.errors import CramError, suggest
from cramtorch.estimators.registry import ESTIMATORS, MIXTURE_SHARE
from cramtorch.validation.settings import Settings, setting

Variance = Literal["paper", "realized"]
SplitWeights = Literal["NS", "NO", "CS", "CO", "uniform"]
Precision = Literal["full", "bfloat16", "float16"]


class EvaluationSettings(Settings):
    """What to estimate, and how: see `cramtorch.evaluate`."""

    name = "the evaluation"

    confidence: float = setting(0.95, gt=0, lt=1, why="95% is written 0.95")
    variance: Variance = "paper"
    split_weights: SplitWeights = "NS"
    mixture_share: float = setting(MIXTURE_SHARE, gt=0, le=1, why="40% of the rows is written 0.4")
    estimators: tuple[str, ...] | None = setting(None, min_length=1)
    quick: bool = False
    diagnostics: bool = True
    questions: bool = True
    max_policies: int | None = setting(None, ge=1)
    missing_rewards: Literal["prefix", "drop"] = "prefix"
    precision: Precision = "full"
    memory_mb: int = setting(1024, ge=1)

    @field_validator("estimators")
    @classmethod
    def _are_registered(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if unknown := [name for name in names or () if name not in ESTIMATORS]:
            raise ValueError(f"holds {unknown[0]!r}, which is not known.{suggest(unknown[0], ESTIMATORS)}")
        return names

    @field_validator("quick")
    @classmethod
    def _leaves_out_none_asked_for(cls, quick: bool, info: ValidationInfo) -> bool:
        if quick and (slow := [name for name in info.data.get("estimators") or () if not ESTIMATORS[name].is_quick]):
            raise ValueError(f"leaves out {slow[0]}, which `estimators` asks for. Drop one of the two.")
        return quick

    def wants(self, estimator: str) -> bool:
        is_listed = self.estimators is None or estimator in self.estimators
        return is_listed and (not self.quick or ESTIMATORS[estimator].is_quick)


def resolve_device(name: Any) -> torch.device:
    """`auto` is CUDA where there is one, and the CPU elsewhere."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise CramError(f"device: {name!r} is not known. Choose from auto, cpu, cuda and cuda:N.") from None
    if device.type not in ("cpu", "cuda"):
        raise CramError(f"device: {name} is not supported, since scores are summed in float64. Use cpu or cuda.")
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise CramError(f"device: {name} was asked for, but PyTorch sees {count} CUDA devices here. Use device=cpu.")
    return device
