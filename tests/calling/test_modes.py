"""Recording leaves a module as it found it, whatever its `train()` does."""

import copy

import pytest
import torch
from torch import nn

import cramtorch


class Adapter(nn.Linear):
    """Merges into its weight in `eval()`, in one of the ways in which that is written."""

    def __init__(self, how):
        super().__init__(4, 3)
        self.how, self.delta, self.seen = how, nn.Parameter(torch.randn(3, 4) / 3), {"merged": False}
        self.n_switches = 0

    def train(self, mode=True):
        if self.seen["merged"] == mode:
            change = (-1 if mode else 1) * self.delta.detach()
            if self.how == "in place":
                self.weight.data += change
            elif self.how == "by rows":
                torch._foreach_add_(list(self.weight.data), list(change))
            elif self.how == "new data":
                self.weight.data = self.weight.data + change
            else:
                self.weight = nn.Parameter(self.weight.data + change)
            self.seen["merged"], self.n_switches = not mode, self.n_switches + 1
            self.delta.requires_grad_(mode)
        return super().train(mode)

    def forward(self, contexts):
        return super().forward(contexts) + (0 if self.seen["merged"] else contexts @ self.delta.T)


def describe(policy):
    tensors = [(id(each), each.data_ptr(), each.requires_grad, each.tolist()) for each in policy.parameters()]
    layer = policy.network[0]
    return tensors, [module.training for module in policy.modules()], layer.n_switches, dict(layer.seen)


@pytest.mark.parametrize("how", ["in place", "by rows", "new data", "new parameter"])
@pytest.mark.parametrize("in_eval", ["nothing", "network.0", "network.1", ""])
def test_a_merging_adapter_is_left_as_it_was_and_its_checkpoints_reproduce(tmp_path, how, in_eval):
    def build():
        return cramtorch.Boltzmann(nn.Sequential(Adapter(how), nn.Dropout()))

    policy, contexts, acted = build(), torch.randn(3, 6, 4), []
    if in_eval != "nothing":
        policy.get_submodule(in_eval).eval()
    with cramtorch.Recorder(tmp_path) as recorder:
        for batch in contexts:
            acted.append(copy.deepcopy(policy).eval()(contexts[0]))
            before = describe(policy)
            recorder.observe(recorder.act(policy, batch))
            assert describe(policy) == before
            policy.network[0].delta.data += torch.randn(3, 4)
    for given in (policy, build(), build().eval()):
        assert torch.equal(cramtorch.load_policy(tmp_path, given, 1)(contexts[0]), acted[1])
    if how == "in place":
        assert not any("reloaded" in each for each in cramtorch.evaluate(tmp_path, build(), quick=True).warnings)


def test_a_call_that_fails_leaves_the_module_as_it_was_too(tmp_path):
    policy = cramtorch.Boltzmann(nn.Sequential(Adapter("in place")))
    before = describe(policy)
    with cramtorch.Recorder(tmp_path) as recorder, pytest.raises(RuntimeError):
        recorder.act(policy, torch.ones(2, 5))
    assert describe(policy) == before
