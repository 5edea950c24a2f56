"""No shortcut changes a probability, whatever the module does. Spot checks are off: they are only a second defence."""

import copy
import threading
import warnings

import pytest
import torch
import torch.nn.functional as functional
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

import cramtorch
from cramtorch.execution import blocks, planning, stacking
from cramtorch.execution.planning import Shortcut
from tests.bandits import Softmax
from tests.execution.comparison import drift, record, torch_threads
from tests.execution.random_modules import Caching, Merging


@pytest.fixture(autouse=True)
def without_spot_checks(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(blocks, "_N_SPOT_CHECKS", 0)
    monkeypatch.setattr(planning, "_LEAST_OPERATION_WORK", 1)


class Tabled(nn.Module):
    def __init__(self, operands):
        super().__init__()
        self.tower, self.table, self.operands = nn.Linear(4, 8), nn.Parameter(torch.randn(16, 16) / 3), operands

    def forward(self, contexts):
        return functional.linear(self.tower(contexts).relu(), *self.operands(self.table))


OPERANDS = {
    "a column as the bias": lambda table: (table[:8, :8], table[:8, 9]),
    "a 0-dimensional bias": lambda table: (table[:8, :8], table[9, 9]),
    "a bias of one entry": lambda table: (table[:8, :8], table[9, 9:10]),
    "an expanded bias": lambda table: (table[:8, :8], table[9, 9].expand(8)),
    "a bias of one row": lambda table: (table[:8, :8], table[9:10, ::2]),
    "a strided weight": lambda table: (table[::2, 1::2].T, None),
    "an expanded weight": lambda table: (table[3, :8].expand(8, 8), table.diagonal()[8:]),
}


@pytest.mark.parametrize("name", OPERANDS)
def test_stacked_layers_take_operands_in_any_layout(tmp_path, name):
    assert record(tmp_path, Softmax(Tabled(OPERANDS[name])), torch.randn(40, 4)).check() is Shortcut.STACKING


class Scaling(nn.Module):
    """A frozen encoder reads contexts times a number, which `read` derives from a buffer."""

    def __init__(self, read, is_frozen):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 8)).requires_grad_(not is_frozen)
        self.head, self.read = nn.Linear(8, 3), read
        self.register_buffer("scale", torch.tensor(1.0))

    def forward(self, contexts):
        return self.head(self.encoder(contexts * self.read(self.scale)))


def in_another_thread(scale):
    results = []
    thread = threading.Thread(target=lambda: results.append(scale * 1))
    thread.start()
    thread.join()
    return results[0]


def doubled(scale: torch.Tensor) -> torch.Tensor:
    return 2 * scale


def scripted(scale):
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.script(doubled)(scale)


def assigned_as_data(scale):
    holder = torch.ones(())
    holder.data = scale.data
    return holder


def written_through_a_view(scale):
    whole = torch.ones(2)
    first = whole[0]
    whole.view(1, 2)[0, 0] = scale
    return first


def with_seeded_noise(scale):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return scale + torch.rand_like(scale)


READS = {
    "item": torch.Tensor.item,
    "float": float,
    "a branch": lambda scale: 2 if scale > 1.5 else 1,
    "equal": lambda scale: 1 if torch.equal(scale, torch.ones(())) else 2,
    "tolist": torch.Tensor.tolist,
    "numpy": lambda scale: float(scale.numpy()),
    "a derived array": lambda scale: torch.from_numpy((scale * torch.ones(4)).numpy() + 0),
    "dlpack": torch.from_dlpack,
    "text": lambda scale: float(f"{scale:.3f}"),
    "repr": lambda scale: 1 + repr(scale).count("2"),
    "a list of tensors": lambda scale: torch.tensor([scale] * 4),
    "new_tensor": lambda scale: scale.new_tensor([scale] * 4),
    "a fill value": lambda scale: torch.full((4,), scale),
    "a slice": lambda scale: torch.ones(5)[: scale.long()].sum(),
    "a shape": lambda scale: len((torch.arange(5) < scale).nonzero()),
    "a mask": lambda scale: len(torch.ones(5)[torch.arange(5) < scale]),
    "repeats": lambda scale: len(torch.ones(1).repeat_interleave(scale.long())),
    "split points": lambda scale: len(torch.ones(5).tensor_split(scale.long()[None])[0]),
    "the bytes": lambda scale: 1 + scale.untyped_storage()[3] % 2,
    "another type": lambda scale: 1 + scale.view(torch.int32) // 2**23 % 2,
    "data": lambda scale: scale.data,
    "a copy": copy.deepcopy,
    "seeded noise": with_seeded_noise,
    "another thread": in_another_thread,
    "TorchScript": scripted,
    "assigned as data": assigned_as_data,
    "written through a view": written_through_a_view,
}


def change_and_come_back(policy, step):
    """Neither the first checkpoint, which is uniform, nor the last shows that the scale was ever another."""
    drift(policy, step)
    policy.epsilon = 0.1
    policy.network.scale.fill_(2 if step == 1 else 1)


@pytest.mark.parametrize("name", READS)
def test_a_changing_value_may_reach_python_or_frozen_work_in_any_way(tmp_path, name):
    for is_frozen in (True, False):
        policy = cramtorch.Boltzmann(Scaling(READS[name], is_frozen), epsilon=1.0)
        run = record(tmp_path / str(is_frozen), policy, torch.randn(40, 4), change_and_come_back, n_steps=4)
        with torch_threads(1 if is_frozen else 2):
            run.check()


class Packing(nn.Module):
    """Torch reads a packed sequence's batch sizes straight from memory."""

    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(1, 32, batch_first=True)

    def forward(self, contexts):
        lengths = 1 + (contexts[:, 1:] > 0).sum(1)
        states, _ = self.gru(pack_padded_sequence(contexts[..., None], lengths, True, enforce_sorted=False))
        return pad_packed_sequence(states)[0].sum(0)


def test_the_rows_may_reach_python_too(tmp_path):
    with torch_threads(2):
        assert record(tmp_path, Softmax(Packing()), torch.randn(64, 4)).check() is Shortcut.NONE


class Remembering(nn.Linear):
    """Works with a plain number, which training and loading set."""

    factor = 1.0

    def __init__(self):
        super().__init__(8, 3)

    def remember(self, *ignored):
        self.factor = 1 + self.bias[0].item()

    learn = remember

    def forward(self, hidden):
        return super().forward(hidden) * self.factor


class ByLoadHook(Remembering):
    def __init__(self):
        super().__init__()
        self.remember()
        self.register_load_state_dict_post_hook(Remembering.remember)


class ByOverride(Remembering):
    def __init__(self):
        super().__init__()
        self.remember()

    def _load_from_state_dict(self, *args):
        super()._load_from_state_dict(*args)
        self.remember()


class ByExtraState(Remembering):
    def get_extra_state(self):
        return torch.tensor(self.factor)

    def set_extra_state(self, state):
        self.factor = state.item()


class ByEval(Remembering):
    def train(self, mode=True):
        self.remember()
        return super().train(mode)


class CachingForever(Caching):
    """Only its training step empties the cache, and it is evaluated from a module whose cache is empty."""

    train = nn.Module.train


class Clamping(nn.Linear):
    """A hook rewrites its weights before each call."""

    def __init__(self, assigns):
        super().__init__(8, 3)
        self.register_forward_pre_hook(self.assign if assigns else self.overwrite)

    def assign(self, layer, args):
        self.weight.data = self.weight.data.clamp(-0.2, 0.2)

    def overwrite(self, layer, args):
        self.weight.data.clamp_(-0.2, 0.2)


def with_closure():
    layer = nn.Linear(8, 3)
    layer.register_forward_hook(lambda module, args, output: output * (1 + layer.bias))
    return layer


class NoChoice:
    def randrange(self, stop):
        return 0


HEADS = {
    "a load hook": ByLoadHook,
    "its own loading": ByOverride,
    "extra state": ByExtraState,
    "a number from eval()": ByEval,
    "merging in eval()": lambda: Merging(8, NoChoice()),
    "a cache that train() empties": lambda: Caching(8, NoChoice()),
    "a cache keyed on nothing": lambda: CachingForever(8, NoChoice()),
    "weights written in a hook": lambda: Clamping(assigns=False),
    "weights assigned in a hook": lambda: Clamping(assigns=True),
    "a closure": with_closure,
}


def learn_and_remember(policy, step):
    drift(policy, step)
    getattr(policy.body[-1], "learn", id)(step)


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_module_may_keep_state_beside_its_tensors(tmp_path, name, is_frozen):
    encoder = nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 8)).requires_grad_(not is_frozen)
    policy = Softmax(nn.Sequential(encoder, HEADS[name]()))
    run = record(tmp_path, policy, torch.randn(40, 4), learn_and_remember)
    if name == "a cache that train() empties":
        policy(run.contexts)
    run.check()


def test_a_shortcut_that_disagrees_with_a_plain_call_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_N_SPOT_CHECKS", 1)
    monkeypatch.setattr(stacking, "_linear", lambda weight, inputs, bias=None: weight @ inputs)
    assert record(tmp_path, Softmax(nn.Linear(4, 3)), torch.randn(40, 4)).check() is Shortcut.NONE


def test_a_shortcut_that_fails_leaves_its_rows_to_plain_calls(tmp_path, monkeypatch):
    monkeypatch.setattr(stacking, "_linear", lambda *operands: 1 / 0)
    record(tmp_path, Softmax(nn.Linear(4, 3)), torch.randn(40, 4)).check()
