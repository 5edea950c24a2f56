"""The faster kernels against torch's own."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import cramtorch
from cramtorch.execution.folding import Folding
from cramtorch.execution.kernels import Kernels, is_faster_alone
from cramtorch.execution.products import ACTIVATIONS, Products, _has_onednn
from cramtorch.execution.ranges import divide_rows
from cramtorch.execution.tracing import Trace
from tests.bandits import CRAM_ALONE, Predicting, numbers, record


class Images(nn.Module):
    """Flattens with `view`, which a tensor with its channels last does not allow."""

    def __init__(self):
        super().__init__()
        self.convolution, self.head = nn.Conv2d(2, 8, 3), nn.Linear(32, 64)

    def forward(self, images):
        hidden = nn.functional.max_pool2d(self.convolution(images).relu(), 2)
        return self.head(hidden.view(len(images), -1))[:, :5].log_softmax(dim=1)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (Images, (512, 2, 6, 6)),
        (lambda: nn.Sequential(nn.Linear(64, 64), nn.Softmax(-1)), (16, 16, 64)),
        (lambda: nn.Softmax(0), (6, 3)),
        (lambda: nn.GRU(3, 5, batch_first=True), (4, 6, 3)),
        (lambda: nn.GRU(3, 5, num_layers=3), (4, 6, 3)),
        (lambda: nn.GRU(3, 5), (6, 3)),
        (lambda: nn.GRU(3, 5, bidirectional=True), (4, 6, 3)),
        (lambda: nn.GRU(3, 5, num_layers=2, batch_first=True, bidirectional=True), (4, 6, 3)),
        (lambda: nn.GRU(32, 64), (3, 256, 32)),
        (lambda: nn.GRU(3, 5, bias=False), (4, 6, 3)),
    ],
)
@torch.no_grad()
def test_a_module_gives_the_same_numbers(make, shape):
    torch.manual_seed(0)
    module, inputs = make().eval(), torch.randn(shape)
    with Kernels(Products()):
        found = module(inputs)
    torch.testing.assert_close(found, module(inputs))


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("n_rows", [2, 256])
def test_a_fused_activation_gives_torchs_numbers(activation, n_rows):
    torch.manual_seed(0)
    inputs, weight, bias = torch.randn(n_rows, 64), torch.randn(64, 64) / 8, 20 * torch.randn(64)
    expected = getattr(torch, activation)(inputs @ weight.T + bias)
    torch.testing.assert_close(Products().linear(inputs, weight, bias, activation), expected)


def test_onednn_meets_a_bounded_number_of_shapes(monkeypatch):
    products, plain, linear = Products(most_shapes=3), [], nn.functional.linear
    monkeypatch.setattr(nn.functional, "linear", lambda *args: (plain.append(len(args[0])), linear(*args))[1])
    for n_rows in (200, 201, 202, 203, 200, 204):
        products.linear(torch.ones(n_rows, 64), torch.ones(64, 64))
    assert plain == ([203, 204] if _has_onednn() else [200, 201, 202, 203, 200, 204])


@pytest.mark.parametrize(
    ("layer", "masks", "capability", "processor", "expected"),
    [
        ({}, {}, "AVX2", "AMD EPYC", True),
        ({}, {}, "AVX512", "Intel Xeon", True),
        ({}, {}, "AVX512", "AMD EPYC", False),
        ({}, {"src_key_padding_mask": torch.eye(3, 4, dtype=torch.bool)}, "AVX2", "AMD EPYC", False),
        ({}, {"src_mask": torch.eye(4, dtype=torch.bool)}, "AVX2", "AMD EPYC", False),
        ({"batch_first": False}, {}, "AVX2", "AMD EPYC", False),
        ({"activation": torch.tanh}, {}, "AVX2", "AMD EPYC", False),
    ],
)
@torch.no_grad()
def test_torchs_fused_encoder_is_kept_where_it_is_faster(monkeypatch, layer, masks, capability, processor, expected):
    monkeypatch.setattr("cramtorch.execution.products._has_onednn", lambda: True)
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"cpu_name": processor}, raising=False)
    module = nn.TransformerEncoderLayer(8, 2, 16, **{"batch_first": True} | layer).eval()
    with Trace() as trace:
        module(torch.ones(3, 4, 8), **masks)
    assert is_faster_alone(module.modules(), trace.calls) == expected


@given(st.integers(0, 50), st.integers(0, 300), st.integers(0, 100))
def test_rows_are_divided_without_a_gap_into_one_size_and_a_rest(start, length, most):
    parts = [range(1000)[part] for part in divide_rows(slice(start, start + length), most)]
    assert [row for part in parts for row in part] == list(range(start, start + length))
    assert all(0 < len(part) <= max(1, most) for part in parts) and len(set(map(len, parts[1:]))) <= 1


class Adapted(nn.Module):
    def __init__(self, activation):
        super().__init__()
        self.base, self.down, self.up, self.activation = nn.Linear(6, 5), nn.Linear(6, 2), nn.Linear(2, 5), activation

    def forward(self, hidden):
        return self.base(hidden) + 0.5 * self.up(self.activation(self.down(hidden)))


@pytest.mark.parametrize(
    ("activation", "n_products"), [(nn.Dropout(), 1), (nn.ReLU(), 3), (lambda hidden: hidden * hidden, 3)]
)
@torch.no_grad()
def test_an_adapter_is_folded_into_its_layer_only_if_it_is_affine(activation, n_products):
    torch.manual_seed(0)
    module, inputs = Adapted(activation).eval(), torch.randn(9, 4, 6)
    folding = Folding(module.modules(), lambda: module(inputs))
    for _ in range(2):
        module.up.weight += 1
        folding.forget()
        with folding.applied():
            module(inputs)
            with Trace() as trace:
                found = module(inputs)
        torch.testing.assert_close(found, module(inputs))
        assert [call.function for call in trace.calls].count(nn.functional.linear) == n_products


class OwnLayer(nn.TransformerEncoderLayer):
    def __init__(self):
        super().__init__(4, 2, 8, batch_first=True)
        self.self_attn = nn.Linear(4, 4)

    def forward(self, hidden):
        return self.norm1(hidden + self.self_attn(hidden))


def test_an_encoder_layer_with_attention_of_its_own_is_evaluated(tmp_path):
    torch.manual_seed(0)
    arrays = record(tmp_path, policy := Predicting(nn.Sequential(OwnLayer(), nn.Linear(4, 3))), [8] * 6)
    expected = numbers(cramtorch.evaluate_arrays(**arrays, **CRAM_ALONE))
    assert numbers(cramtorch.evaluate(tmp_path, policy, **CRAM_ALONE)) == pytest.approx(expected, abs=1e-5)
