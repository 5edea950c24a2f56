"""A copy of a module owes nothing to the original, and lazy layers work wherever a module is given."""

import weakref
from functools import partial
from types import MethodType, SimpleNamespace

import pytest
import torch
from torch import nn

import cramtorch
from cramtorch import CramError
from cramtorch.calling.policy_calls import private_copy
from tests.bandits import CRAM_ALONE, Softmax, numbers, plain_numbers, record

CONTEXTS = torch.randn(5, 4, generator=torch.Generator().manual_seed(0))
SCRIPT = {}


def apply(layer, module, inputs, output):
    return layer(output)


def through_a_global(net):
    exec("def helper(x): return adapter(x)\nhook = lambda m, i, out: helper(out)", scope := {"adapter": net.adapter})
    return scope["hook"]


def closing_over(value, reach):
    return lambda module, inputs, output: reach(value)(output)


HOOKS = {
    "the module": lambda net: lambda m, i, out: net.adapter(out),
    "a layer": lambda net: closing_over(net.adapter, lambda layer: layer),
    "a bound method": lambda net: closing_over(net.adapter.forward, lambda method: method),
    "a tensor's method": lambda net: closing_over(net.adapter.bias.mul, lambda method: method),
    "a container": lambda net: closing_over({"layers": [net.adapter]}, lambda held: held["layers"][0]),
    "an object": lambda net: closing_over(SimpleNamespace(layer=net.adapter), lambda held: held.layer),
    "a weak reference": lambda net: closing_over(weakref.ref(net.adapter), lambda reference: reference()),
    "a default": lambda net: lambda m, i, out, layer=net.adapter: layer(out),
    "a partial": lambda net: partial(apply, net.adapter),
    "a partial of a closure": lambda net: partial(apply, lambda out: net.adapter(out)),
    "a closure as a method": lambda net: MethodType(lambda self, m, i, out: net.adapter(out), net.body),
    "a global": through_a_global,
}


def hooked(how):
    net = Softmax(nn.Linear(4, 3))
    net.adapter = nn.Linear(3, 3)
    net.body.register_forward_hook(HOOKS[how](net))
    return net


@pytest.mark.parametrize("how", HOOKS)
def test_a_copys_hook_uses_the_copys_layer(how):
    original = hooked(how)
    duplicate, expected = private_copy(original, torch.device("cpu")), original(CONTEXTS)
    original.adapter.bias.data[0] += 5
    assert torch.equal(duplicate(CONTEXTS), expected) and not torch.equal(original(CONTEXTS), expected)
    duplicate.adapter.bias.data[0] += 5
    assert torch.equal(duplicate(CONTEXTS), original(CONTEXTS))


def test_what_a_hook_holds_beside_the_module_stays_shared():
    original, calls = Softmax(nn.Linear(4, 3)), []
    original.register_forward_hook(lambda *_: calls.append(original))
    (duplicate := private_copy(original, torch.device("cpu")))(CONTEXTS)
    assert calls == [duplicate]


def test_a_module_with_such_a_hook_is_evaluated_and_loaded(tmp_path):
    arrays = record(tmp_path, policy := hooked("the module"), [6] * 4)
    expected = plain_numbers(arrays)
    found = numbers(cramtorch.evaluate(tmp_path, policy))
    assert [found[name] for name in ("cram_ipw.value", "cram_ipw.std_error")] == pytest.approx(
        [expected["cram_ipw.value"], expected["cram_ipw.std_error"]], abs=1e-5
    )
    mixture = cramtorch.load_policy(tmp_path, policy, "mixture", mixture_share=0.5)
    before = mixture(CONTEXTS)
    policy.adapter.bias.data[0] += 5
    assert torch.equal(mixture(CONTEXTS), before)


def test_a_copy_that_would_follow_the_live_module_is_not_deployed(tmp_path):
    class Leaky(Softmax):
        def forward(self, contexts):
            return SCRIPT["body"](contexts).softmax(-1)

    policy = Leaky(SCRIPT.setdefault("body", nn.Linear(4, 3)))
    with cramtorch.Recorder(tmp_path) as recorder:
        for _ in range(2):
            policy.body.bias.data += 1e-6
            recorder.observe(recorder.act(policy, CONTEXTS))
    with pytest.raises(CramError, match=r"still reads body\.bias of the module that you gave"):
        cramtorch.load_policy(tmp_path, policy)


def lazy(wrapper=cramtorch.Boltzmann):
    return wrapper(nn.Sequential(nn.LazyLinear(8), nn.LazyBatchNorm1d(), nn.Dropout(), nn.Linear(8, 3)))


@pytest.mark.parametrize("wrapper", [cramtorch.EpsilonGreedy, cramtorch.Boltzmann, cramtorch.DropoutThompson, Softmax])
def test_a_lazy_module_is_recorded_and_a_new_one_serves_as_the_architecture(tmp_path, wrapper):
    record(tmp_path, policy := lazy(wrapper), [6] * 3)
    fresh, random_state = lazy(wrapper), torch.get_rng_state()
    expected = numbers(cramtorch.evaluate(tmp_path, policy, **CRAM_ALONE))
    assert numbers(cramtorch.evaluate(tmp_path, fresh, **CRAM_ALONE)) == pytest.approx(expected, abs=1e-6)
    loaded, known = (cramtorch.load_policy(tmp_path, each)(CONTEXTS) for each in (fresh, policy))
    assert torch.equal(loaded, known) and torch.equal(torch.get_rng_state(), random_state)
    assert any(map(nn.parameter.is_lazy, fresh.parameters()))


def test_checkpoints_are_imported_into_a_lazy_architecture(tmp_path):
    (policy := lazy().eval())(CONTEXTS)
    log = {"step": [1, 1, 1, 2, 2], "action": [0, 1, 2, 0, 1], "reward": [1] * 5}
    states = [policy.state_dict()] * 2
    imported = cramtorch.import_log(log, states, tmp_path, lazy(), contexts=CONTEXTS, saved="before")
    assert torch.equal(cramtorch.load_policy(imported, lazy())(CONTEXTS), policy(CONTEXTS))


def test_a_lazy_layer_without_values_is_no_baseline_and_no_checkpoint(tmp_path):
    with pytest.raises(CramError, match=r"baseline: network\.0\.weight belongs to a lazy layer"):
        cramtorch.Recorder(tmp_path, reward_range=(0, 1), baseline=lazy())
    policy = lazy()
    policy.critic = nn.LazyLinear(1)
    with cramtorch.Recorder(tmp_path) as recorder, pytest.raises(CramError, match=r"critic\.weight belongs to a lazy"):
        recorder.act(policy, CONTEXTS)
