"""Random policies, made of layers that a shortcut could easily get wrong. Each maps (rows, width) to the same."""

import random

import torch
import torch.nn.functional as functional
from torch import nn

import cramtorch


class Layer(nn.Module):
    """A linear layer, which subclasses use in their own ways."""

    def __init__(self, width, rng):
        super().__init__()
        self.linear, self.width, self.choice = nn.Linear(width, width), width, rng.randrange(12)

    def forward(self, hidden):
        return self.linear(hidden).tanh()


class Wide(Layer):
    """Costly, so that it is worth sparing when it is frozen."""

    def __init__(self, width, rng):
        super().__init__(width, rng)
        self.linear = nn.Sequential(nn.Linear(width, 96), nn.ReLU(inplace=True), nn.Linear(96, width))


class Strided(Layer):
    """Its weight and bias are views of one table."""

    def __init__(self, width, rng):
        super().__init__(width, rng)
        table = torch.randn(2 * width, 2 * width) / width**0.5
        self.table = nn.Parameter(table.T if self.choice % 5 == 0 else table)

    def forward(self, hidden):
        table, width = self.table, self.width
        weights = (table[:width, :width], table[::2, 1::2].T, table[1, :width].expand(width, width))
        biases = (table[:width, 0], table[2, 3], table.diagonal()[width:], table[:1, 1].expand(width))
        return functional.linear(hidden, weights[self.choice % 3], biases[self.choice % 4])


class Shared(Layer):
    def __init__(self, width, rng):
        super().__init__(width, rng)
        self.twin = nn.Linear(width, width, bias=False)
        self.twin.weight = self.linear.weight

    def forward(self, hidden):
        return self.twin(self.linear(hidden).relu_()) + hidden @ self.twin.weight


class Buffered(Layer):
    """Two of its buffers share a storage, and one is 0-dimensional."""

    def __init__(self, width, rng):
        super().__init__(width, rng)
        both = torch.rand(2, width)
        self.register_buffer("shift", both[0] if self.choice % 2 else both[0].clone())
        self.register_buffer("gain", both[1] if self.choice % 2 else both[1].clone())
        self.register_buffer("scale", torch.tensor(1.0, dtype=torch.float32 if self.choice % 3 else torch.float64))

    def learn(self, step):
        self.shift += 0.1
        self.scale.fill_(1.5 if step == 2 else 1.0)

    def forward(self, hidden):
        return self.linear((hidden - self.shift) * self.gain / self.scale)


class Reading(Buffered):
    """Reads a value that changes and comes back, as a Python number."""

    def forward(self, hidden):
        read = (torch.Tensor.item, float, torch.Tensor.tolist, lambda scale: 1.0 + bool(scale > 1.2))[self.choice % 4]
        return self.linear(hidden / read(self.scale))


class Viewing(Layer):
    def forward(self, hidden):
        halves = self.linear(hidden).view(len(hidden), 2, -1).transpose(1, 2)
        return halves.reshape(-1).view(-1, self.width).roll(1, 1) + hidden[:, :1]


class Overwriting(Layer):
    """Writes in place: to its input, and through a view that was made before."""

    def forward(self, hidden):
        result = hidden.mul_(0.5) * 2 if self.choice % 2 else torch.ones(len(hidden), self.width)
        first_columns = result[:, :2]
        before = result.sum(1, keepdim=True)
        result[:, 1:] += self.linear(hidden)[:, 1:]
        first_columns.neg_()
        return result + 0.1 * before


class Hooked(Layer):
    """One hook changes an input, and another leaves an activation for `forward` to read."""

    def __init__(self, width, rng):
        super().__init__(width, rng)
        self.linear.register_forward_pre_hook(lambda layer, args: args[0] + layer.bias)
        self.linear.register_forward_hook(lambda layer, args, output: setattr(layer, "last", output.sin()))

    def forward(self, hidden):
        return self.linear(hidden) + self.linear.last


class Caching(Layer):
    """Keeps a function of its weights until it is put in training mode."""

    cache = None

    def train(self, mode=True):
        self.cache = None if mode else self.cache
        return super().train(mode)

    def learn(self, step):
        self.cache = None

    def forward(self, hidden):
        if self.cache is None:
            self.cache = self.linear.weight.detach().sin()
        return hidden @ self.cache


class Merging(Layer):
    """An adapter that merges itself into its frozen layer in `eval()`, as loralib's do."""

    def __init__(self, width, rng):
        super().__init__(width, rng)
        self.linear.requires_grad_(False)
        self.down, self.up = nn.Parameter(torch.randn(2, width) / 3), nn.Parameter(torch.randn(width, 2) / 3)
        self.is_merged = False

    def train(self, mode=True):
        if self.is_merged == mode:
            self.linear.weight.data += (-1 if mode else 1) * (self.up @ self.down).detach()
            self.is_merged = not mode
        return super().train(mode)

    def forward(self, hidden):
        return self.linear(hidden) + (0 if self.is_merged else hidden @ self.down.T @ self.up.T)


class Lazy(Layer):
    def __init__(self, width, rng):
        super().__init__(width, rng)
        self.linear = nn.LazyLinear(width)


class Convolving(Layer):
    def __init__(self, width, rng):
        super().__init__(width, rng)
        self.convolution, self.norm = nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4)

    def forward(self, hidden):
        images = self.norm(self.convolution(hidden.repeat(1, 2).view(len(hidden), 2, 2, -1))).relu_()
        if self.choice % 2:
            images.flatten(1)[:, ::3] = 0.5
        return functional.max_pool2d(images, (2, 1)).view(len(hidden), -1)[:, : self.width]


class Branching(Layer):
    """Takes another path, to the same numbers, if the batch has a large entry."""

    def forward(self, hidden):
        if hidden.max() > 2:
            return self.linear(2 * hidden) / 2 + self.linear.bias / 2
        return self.linear(hidden)


class Selecting(Layer):
    """Runs only some rows, so that shapes depend on values."""

    def forward(self, hidden):
        result, chosen = hidden.clone(), hidden[:, 0] > 0
        result[chosen] = self.linear(hidden[chosen]) * hidden[chosen][:, :1]
        return result


class Softmax(nn.Sequential):
    def forward(self, contexts, available=None):
        scores = super().forward(contexts)
        return (scores if available is None else scores.masked_fill(~available, -torch.inf)).softmax(-1)


DENSE = [Layer, Wide, Strided, Shared, Buffered, Hooked]
OTHERS = [Reading, Viewing, Overwriting, Caching, Merging, Lazy, Convolving, Branching, Selecting]


def build(seed):
    """A policy and the width of its contexts. Lazy layers are left unbuilt."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    width, kinds = rng.choice([4, 8]), DENSE if seed % 4 == 0 else DENSE + 2 * OTHERS
    layers = [rng.choice(kinds)(width, rng) for _ in range(rng.randint(1, 3))]
    if seed % 2:
        layers.insert(rng.choice([0, 0, 1]), Wide(width, rng).requires_grad_(False))
    for layer in layers:
        if rng.random() < 0.2 and not isinstance(layer, Lazy):
            layer.requires_grad_(False)
    layers.append(nn.Linear(width, rng.choice([3, 8])))
    if rng.random() < 0.5:
        return Softmax(*layers), width
    return cramtorch.Boltzmann(nn.Sequential(*layers), epsilon=1.0), width


@torch.no_grad()
def learn(policy, step):
    """The first checkpoint of a wrapped network is uniform, so it hides whatever the network does."""
    for parameter in policy.parameters():
        if parameter.requires_grad:
            parameter += 0.1 * torch.randn_like(parameter)
    for layer in policy.modules():
        if hasattr(layer, "learn"):
            layer.learn(step)
    if isinstance(policy, cramtorch.Boltzmann):
        policy.epsilon = 0.5**step / 2
