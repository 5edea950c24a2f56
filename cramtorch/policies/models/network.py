"""The network of every neural algorithm: an optional encoder, dense ReLU layers, and one output for each arm."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pydantic import PositiveInt, field_validator
from torch import Tensor, nn

from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.policies.models.affine import affine
from cramtorch.policies.policy import Blueprint
from cramtorch.validation.settings import Settings, setting

EncoderFactory = Callable[[], nn.Module]
# Bounds the activations of one vmapped call, in input values.
_INPUTS_AT_ONCE = 2**18


class MLP(Settings):
    """The dense layers alone, on the flattened context."""

    name = "mlp"
    hidden: tuple[PositiveInt, ...] = (64,)

    def encoder(self, context_shape: tuple[int, ...], given: EncoderFactory | None) -> EncoderFactory | None:
        return None


class CNN(MLP):
    """For each entry of `channels`, a 3×3 convolution of stride 2 and a ReLU."""

    name = "cnn"
    channels: tuple[PositiveInt, ...] = (16,)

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


class CustomNetwork(MLP):
    """The user's module, from contexts (rows, *context_shape) to features (rows, width).

    Attributes:
        target, kwargs: its class and arguments. They are only recorded here: whoever calls `build_policy` imports it.
    """

    name = "custom"
    target: str | None = None
    kwargs: dict[str, Any] = setting({})

    @field_validator("kwargs", mode="before")
    @classmethod
    def _as_json(cls, value: Any) -> Any:
        try:
            return json.loads(json.dumps({**value}, allow_nan=False))
        except (TypeError, ValueError):
            raise ValueError("cannot be stored as a JSON object. Map names to numbers, text or lists.") from None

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


class Dense(nn.Module):
    """A layer with weights (..., members, outputs, inputs), on activations (..., members, inputs, rows)."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.float())
        self.bias = nn.Parameter(torch.zeros_like(self.weight[..., :1]))

    def forward(self, inputs: Tensor) -> Tensor:
        return affine(self.weight, inputs, self.bias)


class Network(nn.Module):
    """`members` independent dense stacks on one encoder. The output layer starts at 0, so that π_0 is uniform."""

    def __init__(self, blueprint: Blueprint, members: int = 1) -> None:
        super().__init__()
        self.context_rank = len(blueprint.context_shape)
        self.encoder = None
        width = math.prod(blueprint.context_shape)
        if blueprint.encoder is not None:
            self.encoder = ContextEncoder(blueprint.encoder, blueprint.context_shape, blueprint.draws)
            width = self.encoder.width
        weights = []
        for next_width in blueprint.hidden:
            weights.append(blueprint.draws.normal(members, next_width, width) / math.sqrt(width))
            width = next_width
        weights.append(blueprint.full(0, members, blueprint.n_arms, width))
        self.layers = nn.ModuleList(map(Dense, weights))

    @property
    def dense(self) -> list[Dense]:
        return [layer for layer in self.layers if isinstance(layer, Dense)]

    def forward(self, contexts: Tensor, draws: Draws | None = None) -> list[Tensor]:
        """The input of each dense layer and then the output, each (..., members or 1, width, rows).

        Args:
            draws: given in training, for the encoder's dropout.
        """
        contexts = contexts.float()
        features = contexts.flatten(-self.context_rank) if self.encoder is None else self.encoder(contexts, draws)
        activations = [features.mT.unsqueeze(-3)]
        *hidden, output = self.layers
        for layer in hidden:
            activations.append(layer(activations[-1]).relu_())
        return [*activations, output(activations[-1])]


class ContextEncoder(nn.Module):
    """Any `nn.Module` as the front of a network, with one set of weights for each replication and checkpoint.

    Attributes:
        width: the number of features.
    """

    def __init__(self, factory: Callable[[], nn.Module], context_shape: tuple[int, ...], draws: Draws) -> None:
        super().__init__()
        self.context_shape = context_shape
        modules = []
        for seed in draws.seeds():
            with _seeded(seed, torch.device("cpu")):
                modules.append(_make(factory))
                # Inside, since this is when a lazy module draws its weights.
                self.width = _probe_width(modules[-1], context_shape)
        states = [dict(module.named_parameters()) | dict(module.named_buffers()) for module in modules]
        self._shapes = {name: tensor.shape for name, tensor in states[0].items()}
        for name, tensor in states[0].items():
            stacked = torch.stack([state[name].detach() for state in states])
            stacked = stacked.view((*draws.leading, *tensor.shape)).to(draws.device)
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(_own_name(name), nn.Parameter(stacked, tensor.requires_grad))
            else:
                self.register_buffer(_own_name(name), stacked)
        # In a tuple, so that its own tensors stay out of the state_dict.
        self._module = (modules[0],)
        self._can_vmap = self._probe_vmap(states[0])

    def forward(self, contexts: Tensor, draws: Draws | None = None) -> Tensor:
        """Features (..., rows, width). With `draws` the module is in training mode, and they seed its dropout."""
        self._module[0].train(draws is not None)
        state = {name: getattr(self, _own_name(name)) for name in self._shapes}
        rows = contexts.shape[-len(self.context_shape) - 1 :]
        leading = np.broadcast_shapes(
            contexts.shape[: -len(rows)],
            *(tensor.shape[: tensor.ndim - len(self._shapes[name])] for name, tensor in state.items()),
        )
        n_models = math.prod(leading)

        def flatten(tensor: Tensor, shape: torch.Size) -> Tensor:
            return tensor.expand((*leading, *shape)).reshape((n_models, *shape))

        state = {name: flatten(tensor, self._shapes[name]) for name, tensor in state.items()}
        contexts = flatten(contexts, rows)
        at_once = _INPUTS_AT_ONCE // max(1, rows.numel())
        if draws is None and self._can_vmap and min(n_models, at_once) > 1:
            features = torch.vmap(self._call, chunk_size=at_once)(state, contexts)
        else:
            features = torch.stack(list(self._one_at_a_time(state, contexts, draws)))
        return features.reshape(*leading, rows[0], self.width).float()

    def _one_at_a_time(self, state: dict[str, Tensor], contexts: Tensor, draws: Draws | None) -> Iterator[Tensor]:
        """Under vmap, a replication's dropout would depend on the block that it runs in."""
        seeds = [] if draws is None else draws.seeds()
        slices = {name: tensor.unbind() for name, tensor in state.items()}
        for index, rows in enumerate(contexts):
            own = {name: tensors[index] for name, tensors in slices.items()}
            with _seeded(seeds[index] if seeds else 0, rows.device):
                features = self._call(own, rows)
            yield features

    def _call(self, state: dict[str, Tensor], contexts: Tensor) -> Tensor:
        return torch.func.functional_call(self._module[0], state, (contexts,))

    def _probe_vmap(self, state: dict[str, Tensor]) -> bool:
        """Recurrent layers, for one, have no vmap rule."""
        pair = {name: torch.stack([tensor.detach()] * 2) for name, tensor in state.items()}
        try:
            torch.vmap(self._call)(pair, torch.zeros(2, 2, *self.context_shape))
        except RuntimeError:
            return False
        return True


def _own_name(name: str) -> str:
    return "module/" + name.replace(".", "/")


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators of the CPU and of `device`, and put them back afterwards."""
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng(devices=[device] if on_gpu else []):
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


def _make(factory: Callable[[], nn.Module]) -> nn.Module:
    try:
        return factory()
    except TypeError as error:
        raise CramError(f"network.target: it could not be made ({error}). Check network.kwargs.") from error


def _probe_width(module: object, context_shape: tuple[int, ...]) -> int:
    wanted = f"It must be an nn.Module that maps float contexts (rows, {', '.join(map(str, context_shape))}) to"
    wanted += " features (rows, width)."
    if not isinstance(module, nn.Module):
        raise CramError(f"network.target: it made a {type(module).__name__}. {wanted}")
    try:
        with torch.no_grad():
            features = module.eval()(torch.zeros(3, *context_shape))
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise CramError(f"network.target: {type(module).__name__} failed on 3 rows ({error}). {wanted}") from error
    if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != 3:
        found = f"the shape {tuple(features.shape)}" if isinstance(features, Tensor) else type(features).__name__
        raise CramError(f"network.target: {type(module).__name__} returned {found} for 3 rows. {wanted}")
    return features.shape[1]
