import json
import subprocess
import sys

import pytest
import safetensors.torch
import torch
from torch import nn

import cramtorch
from cramtorch import CramError, load_policy
from cramtorch.cli.main import main
from cramtorch.store.reader import Store

SIZES = [6, 6, 6, 6, 3, 4, 5]
MODULE = """
import torch
from torch import nn

class Mine(nn.Module):
    def __init__(self, sharpness=1.0):
        super().__init__()
        self.body, self.norm, self.head = nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Linear(3, 3)
        self.again, self.sharpness = nn.Linear(3, 3), sharpness
        self.again.weight = self.head.weight

    def forward(self, contexts):
        return (self.sharpness * self.again(self.head(self.norm(self.body(contexts))))).softmax(-1)
"""
exec(MODULE, _names := {})
Mine = _names["Mine"]
PROBE = torch.randn(9, 4, generator=torch.Generator().manual_seed(0))


def record(path, missing=None, **options):
    """Each acting policy's probabilities on PROBE. The body never learns, and nothing does after step 4."""
    torch.manual_seed(0)
    policy, seen = Mine().eval(), []
    with cramtorch.Recorder(path, seed=0, **options) as recorder:
        for step, size in enumerate(SIZES):
            seen.append(policy(PROBE).detach())
            actions = recorder.act(policy, contexts := torch.randn(size, 4))
            if step != missing:
                recorder.observe(actions.float())
            if step != 4:
                policy.head.weight.data += torch.randn(3, 3) / 2
                policy.train()(contexts)
                policy.eval()
    return seen


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return (path := tmp_path_factory.mktemp("deploying") / "store"), record(path)


def test_the_final_policy_is_the_last_that_acted_and_the_given_module_is_left_alone(recorded):
    (store, seen), given = recorded, Mine()
    before, state = given.head.weight.clone(), torch.get_rng_state()
    final = load_policy(store, given)
    assert torch.equal(final(PROBE), seen[-1]) and type(final) is Mine and not final.training
    assert given.training and torch.equal(given.head.weight, before) and torch.equal(state, torch.get_rng_state())
    assert all(torch.equal(load_policy(store, given, step)(PROBE), each) for step, each in enumerate(seen))


def test_the_mixture_averages_each_members_masked_probabilities_by_its_rows(recorded):
    store, seen = recorded
    mixture, available = load_policy(store, Mine(), "mixture"), torch.tensor([[True, False, True]] * 9)
    assert mixture.policy_steps[0] == cramtorch.evaluate(store, Mine()).estimates["mixture"].policy_step == 3
    torch.testing.assert_close(mixture(PROBE), sum(SIZES[t] / 18 * seen[t] for t in range(3, 7)))
    masked = [each * available / (each * available).sum(1, keepdim=True) for each in seen]
    torch.testing.assert_close(mixture(PROBE, available), sum(SIZES[t] / 18 * masked[t] for t in range(3, 7)))
    assert load_policy(store, Mine(), "mixture", mixture_share=0.25).policy_steps == [5, 6]


def test_the_mixture_shares_what_did_not_change(recorded):
    members = load_policy(recorded[0], Mine(), "mixture").members
    assert len({member.body.weight.data_ptr() for member in members}) == 1
    assert len({member.head.weight.data_ptr() for member in members}) == 3
    assert all(member.again.weight is member.head.weight for member in members)


def test_the_mixture_acts_with_one_call_and_its_own_chances(recorded):
    mixture, calls, generator = load_policy(recorded[0], Mine(), "mixture"), [], torch.Generator().manual_seed(0)
    expected = mixture(PROBE)
    for place, member in enumerate(mixture.members):
        member.register_forward_hook(lambda *_, place=place: calls.append(place))
    actions = torch.stack([mixture.act(PROBE, generator=generator) for _ in range(1000)])
    assert torch.tensor(calls).bincount().tolist() == pytest.approx([1000 * size / 18 for size in SIZES[3:]], abs=45)
    assert len(calls) == 1000 and (nn.functional.one_hot(actions, 3).float().mean(0) - expected).abs().max() < 0.06


@pytest.mark.filterwarnings("ignore:cramtorch")
@pytest.mark.parametrize(
    ("options", "missing_rewards", "step"),
    [
        ({"missing": 5}, "prefix", 4),
        ({"missing": 5}, "drop", 6),
        ({"missing": 6}, "drop", 5),
        ({"checkpoint_every": 4}, "prefix", 4),
        ({"checkpoint_every": 3, "missing": 6}, "prefix", 3),
    ],
)
def test_final_is_the_policy_that_the_headline_is_about(tmp_path, options, missing_rewards, step):
    seen = record(tmp_path / "store", **options)
    assert cramtorch.evaluate(tmp_path / "store", Mine(), missing_rewards=missing_rewards).headline.policy_step == step
    assert torch.equal(load_policy(tmp_path / "store", Mine(), missing_rewards=missing_rewards)(PROBE), seen[step])


@pytest.mark.filterwarnings("ignore:cramtorch")
def test_with_few_checkpoints_the_mixture_has_a_value_and_says_what_its_policy_lacks(tmp_path, recorded, capsys):
    record(store := tmp_path / "store", checkpoint_every=3)
    whole, sparse = (cramtorch.evaluate(each, Mine()).estimates["mixture"] for each in (recorded[0], store))
    assert sparse == whole
    with pytest.raises(CramError, match=r"2 of these 4 have no checkpoint, the first at step 4\. They acted on 39%"):
        load_policy(store, Mine(), "mixture")
    with pytest.raises(CramError, match=r"step 5 has no checkpoint.* nearest that was saved is 6"):
        load_policy(store, Mine(), 5)
    assert main(["export", f"store={store}", "which=mixture", f"output_dir={tmp_path / 'out'}"]) == 1
    assert "have no checkpoint" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Mine(sharpness=3.0),), "does not give the probabilities that were logged"),
        ((nn.Linear(4, 3),), "Pass the architecture"),
        ((None,), "a store never holds code"),
        ((Mine(), "last"), "which: 'last' is not known"),
        ((Mine(), True), "which: True is not known"),
        ((Mine(), 7), "Steps 0 to 6 acted"),
    ],
)
def test_a_mistake_is_named(recorded, arguments, message):
    with pytest.raises(CramError, match=message):
        load_policy(recorded[0], *arguments)


@pytest.mark.parametrize("wrong_step", [3, 6])
def test_every_member_of_a_mixture_is_checked(tmp_path, wrong_step):
    policy = Mine().eval()
    with cramtorch.Recorder(tmp_path, round_trip=False) as recorder:
        for step, size in enumerate([200] * 3 + [5, 200, 200, 5]):
            policy.sharpness = 9.0 if step == wrong_step else 1.0
            recorder.observe(recorder.act(policy, torch.randn(size, 4)))
    load_policy(tmp_path, Mine(), 5)
    with pytest.raises(CramError, match=f"policy step {wrong_step}, .* on 5 of 5 rows"):
        load_policy(tmp_path, Mine(), "mixture", mixture_share=0.6)


def test_a_module_that_is_wrong_on_a_few_rows_in_a_hundred_is_refused_as_by_evaluate(tmp_path):
    def policy(threshold):
        return cramtorch.EpsilonGreedy(nn.Threshold(threshold, 9.0))

    with cramtorch.Recorder(tmp_path) as recorder:
        for step in range(20):
            recorder.observe(recorder.act(policy(-9.0), torch.tensor([[1.0, 0.0]] * 9 + [[1.0, -(step % 2)]])))
    for function in (cramtorch.evaluate, load_policy):
        with pytest.raises(CramError, match=r"10 of (190|200)"):
            function(tmp_path, policy(-0.5))


def test_an_export_never_lands_in_the_store(recorded):
    with pytest.raises(CramError, match="inside the store"):
        cramtorch.export_policy(recorded[0], recorded[0] / "steps" / "000001.safetensors")


READER = """
import json, sys
from safetensors.torch import load_file

policy, contexts, found = Mine().eval(), torch.tensor(json.load(sys.stdin)), {}
for name in ("policy", "policy_2"):
    policy.load_state_dict(load_file(f"{name}.safetensors"))
    found[name] = policy(contexts).tolist()
tensors = load_file("mixture.safetensors")
for step, weight in zip(tensors["mixture/steps"].tolist(), tensors["mixture/weights"].tolist()):
    policy.load_state_dict({name: tensors.get(f"{step}/{name}", tensors.get(name)) for name in policy.state_dict()})
    found[step] = [weight, policy(contexts).tolist()]
assert "cramtorch" not in sys.modules and "body.weight" in tensors
print(json.dumps(found))
"""


def test_exports_give_the_logged_probabilities_in_a_process_without_cramtorch(recorded, tmp_path):
    for which in ("final", "2", "mixture"):
        assert main(["export", f"store={recorded[0]}", f"which={which}", f"output_dir={tmp_path}"]) == 0
    batches = Store(recorded[0]).batches
    contexts, logged = json.dumps(batches.contexts.plain.tolist()), batches.probabilities.split(SIZES)
    command = [sys.executable, "-c", MODULE + READER]
    found = json.loads(subprocess.check_output(command, input=contexts, text=True, cwd=tmp_path))
    tables = [(6, found.pop("policy")), (2, found.pop("policy_2")), *((int(t), each[1]) for t, each in found.items())]
    for step, table in tables:
        torch.testing.assert_close(torch.tensor(table).split(SIZES)[step], logged[step])
    assert {step: each[0] for step, each in found.items()} == {str(step): SIZES[step] / 18 for step in range(3, 7)}


def test_a_built_in_policy_needs_no_module_and_its_export_describes_itself(tmp_path):
    from cramtorch.experiments.run import run
    from tests.experiments.test_run import experiment

    wine = experiment("neural_softmax", evaluation={"mixture_share": 0.2})
    estimates, store, path = run(wine, tmp_path).estimates, tmp_path / "store", tmp_path / "policy.safetensors"
    cramtorch.export_policy(store, path)
    with safetensors.safe_open(path, "pt") as file:
        exported = cramtorch.build_policy(json.loads(file.metadata()["spec"]))
    exported.load_state_dict(safetensors.torch.load_file(path))
    policies = {"cram": load_policy(store), "cram_stable": exported, "mixture": load_policy(store, which="mixture")}
    for name, policy in policies.items():
        assert float(wine.dataset.true_value(policy)) == pytest.approx(estimates[name].truth, abs=1e-6)


def test_a_policy_of_functions_is_loaded_but_has_nothing_to_export(tmp_path):
    functions = [lambda contexts, p=p: [[p, 1 - p]] * len(contexts) for p in (0.5, 0.25, 0.75)]
    policy = cramtorch.FunctionPolicy(functions)
    with cramtorch.Recorder(store := tmp_path / "store") as recorder:
        for state in policy.checkpoints():
            policy.load_state_dict(state)
            recorder.observe(recorder.act(policy, PROBE).float())
    assert load_policy(store, functions, 1)(PROBE)[0].tolist() == [0.25, 0.75]
    assert load_policy(store, functions, "mixture")(PROBE)[0].tolist() == [0.5, 0.5]
    with pytest.raises(CramError, match="no weights to export"):
        cramtorch.export_policy(store, tmp_path / "policy.safetensors")


@pytest.mark.cuda
def test_a_mixture_on_a_gpu_gives_what_it_gives_on_the_cpu(recorded):
    on_cpu, on_gpu = (load_policy(recorded[0], module, "mixture") for module in (Mine(), Mine().to("cuda")))
    assert on_gpu(PROBE).is_cuda and on_gpu.act(PROBE, torch.ones(9, 3)).is_cuda
    torch.testing.assert_close(on_gpu(PROBE).cpu(), on_cpu(PROBE))
