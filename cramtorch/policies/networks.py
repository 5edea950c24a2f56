"""The choices of network. Each is an optional encoder in front of dense ReLU layers of the widths `hidden`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from cramtorch.errors import CramError
from cramtorch.policies.settings import Settings, setting

EncoderFactory = Callable[[], nn.Module]


@dataclass(frozen=True)
class MLP(Settings):
    """The dense layers alone, on the flattened context."""

    name = "mlp"
    hidden: tuple[int, ...] = setting((64,), at_least=1)

    def encoder(self, context_shape: tuple[int, ...], given: EncoderFactory | None) -> EncoderFactory | None:
        return None


@dataclass(frozen=True)
class CNN(MLP):
    """For each entry of `channels`, a 3×3 convolution of stride 2 and a ReLU."""

    name = "cnn"
    channels: tuple[int, ...] = setting((16,), at_least=1)

    def encoder(self, context_shape: tuple[int, ...], given: EncoderFactory | None) -> EncoderFactory:
        image = _image_shape(context_shape)

        def build() -> nn.Module:
            layers: list[nn.Module] = [nn.Flatten(), nn.Unflatten(1, image)]
            for before, after in zip((image[0], *self.channels), self.channels, strict=False):
                convolution = nn.Conv2d(before, after, 3, stride=2, padding=1)
                nn.init.kaiming_normal_(convolution.weight)
                layers += [convolution, nn.ReLU()]
            return nn.Sequential(*layers, nn.Flatten())

        return build


@dataclass(frozen=True)
class CustomNetwork(MLP):
    """The user's module, from contexts (rows, *context_shape) to features (rows, width).

    Attributes:
        target, kwargs: its class and arguments. They are only recorded here: whoever calls `build_policy` imports it.
    """

    name = "custom"
    target: str | None = None
    kwargs: dict[str, Any] = field(default_factory=dict)

    def encoder(self, context_shape: tuple[int, ...], given: EncoderFactory | None) -> EncoderFactory:
        if given is None:
            raise CramError(
                f"network: this policy uses your own module ({self.target or 'network.target is not set'}), and a "
                "name in a spec or a store is never imported. Pass it: network=custom network.target=my_module.MyNet "
                "on the command line, or build_policy(spec, network=MyNet) in Python."
            )
        if isinstance(given, nn.Module) or not callable(given):
            raise CramError(
                f"network: got a {type(given).__name__}, but each replication needs a module of its own. "
                "Pass the class, or a function of no arguments that makes one."
            )
        return given


def _image_shape(context_shape: tuple[int, ...]) -> tuple[int, ...]:
    """(channels, height, width)."""
    side = math.isqrt(context_shape[0])
    if len(context_shape) == 1 and side**2 == context_shape[0]:
        return (1, side, side)
    if len(context_shape) in (2, 3):
        return (1, *context_shape)[-3:]
    raise CramError(
        f"network: cnn needs images, but contexts of shape {context_shape} are not (channels, height, width), "
        "(height, width) or a flattened square. Use network=mlp."
    )
