import math
from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import distributions as d

import cramtorch
from cramtorch import CramError, Recorder
from tests.actions.bandits import Head, Price, pays_near_first_feature, price_value, reinforce, seeded, slates
from tests.recording.lightning_bandit import QUIET, make_rows, stream

CONTEXTS = make_rows(6)[:, :3]


def test_actions_come_from_the_recorders_seed_and_are_stored_with_their_density(tmp_path):
    policy, drawn = Head(lambda out: d.Independent(d.Normal(out, 0.5), 1)), []
    for place, seed in enumerate([1, 1, 2]):
        torch.rand(1)
        state = torch.get_rng_state()
        with Recorder(tmp_path / str(place), seed=seed) as recorder:
            drawn.append(torch.stack([recorder.act(policy, CONTEXTS), recorder.act(policy, CONTEXTS)]))
        assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(drawn[0], drawn[1])
    assert (drawn[0] != drawn[2]).all() and (drawn[0][0] != drawn[0][1]).all()
    stored = load_file(tmp_path / "0" / "steps" / "000001.safetensors")
    expected = (-2 * (drawn[0][0] - policy.layer(CONTEXTS)).square() - math.log(0.5 * math.tau**0.5)).sum(1)
    assert torch.equal(stored["actions"], drawn[0][0])
    assert stored["log_propensities"].dtype == torch.float64
    assert stored["log_propensities"].tolist() == pytest.approx(expected.tolist(), abs=1e-5)


def point_mass(out):
    return SimpleNamespace(sample=lambda: out[:, 0], log_prob=lambda actions: torch.zeros(len(actions)))


def saturated(out):
    return d.TransformedDistribution(d.Normal(50 * torch.eye(6)[0], 1), d.TanhTransform(cache_size=1))


def unsummed(out):
    return SimpleNamespace(sample=d.Normal(out, 1).sample, log_prob=d.Normal(out, 1).log_prob)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda out: d.Normal(out[:, 0], 0.0), "has no spread"),
        (lambda out: d.Normal(out[:, 0], 0.0, validate_args=False), "has no spread"),
        (lambda out: d.Normal(out[:, 0] + 10, 1e-12), "has no spread"),
        (point_mass, "has no spread"),
        (lambda out: d.Normal(out, 1.0), r"batch_shape \(6, 2\), but should have \(6,\).*Independent"),
        (lambda out: d.Normal(out[0, 0], 1.0), r"batch_shape \(\), but should have \(6,\)"),
        (lambda out: d.Categorical(logits=out[:, None]), r"batch_shape \(6, 1\)"),
        (unsummed, r"log_prob .* gave shape \(6, 2\)"),
        (saturated, "row 0's action, 1, is (nan|-?inf)"),
        (lambda out: d.Normal(out[:, 0] * math.nan, 1.0), "not valid"),
        (lambda out: out.softmax(-1), "listed arms in some steps"),
    ],
)
def test_a_bad_distribution_is_refused_and_nothing_is_lost(tmp_path, make, message):
    policy = Head(good := lambda out: d.Normal(out[:, 0], 1.0))
    with Recorder(tmp_path, seed=0, round_trip=False) as recorder:
        recorder.observe(pays_near_first_feature(CONTEXTS, recorder.act(policy, CONTEXTS)))
        policy.make = make
        with pytest.raises(CramError, match=message):
            recorder.act(policy, CONTEXTS)
        policy.make = good
        recorder.observe(pays_near_first_feature(CONTEXTS, recorder.act(policy, CONTEXTS)))
    assert cramtorch.evaluate(tmp_path, policy, estimators=["mixture"], quick=True).n_rows == 12


@pytest.mark.parametrize(
    ("policy", "actions", "message"),
    [
        (Head(lambda out: d.Beta(*out.exp().T)), [0.5, 0.5, 1.5, 0.5, 0.5, 0.5], "row 2 holds 1.5, which is outside"),
        (Head(lambda out: d.Exponential(out[:, 0].exp(), validate_args=False)), [-1.0] * 6, "outside the support"),
        (slates(), [[0, 1]] * 5 + [[3, 3]], r"row 5 holds \[3, 3\], which is outside"),
        (slates(), [[0, 1, 2]] * 6, r"should have \(6, 2\)"),
        (Price(), [0.0] * 5 + [math.nan], "row 5 holds nan"),
    ],
)
def test_an_action_that_cannot_have_been_drawn_is_refused(tmp_path, policy, actions, message):
    with Recorder(tmp_path) as recorder, pytest.raises(CramError, match=message):
        recorder.record(policy, CONTEXTS, actions, [0.0] * 6)
    assert recorder.step == 0


def test_a_mask_that_the_policy_cannot_take_is_refused(tmp_path):
    with Recorder(tmp_path) as recorder, pytest.raises(CramError, match="cannot be masked afterwards"):
        recorder.act(Price(), CONTEXTS, available=torch.ones(6, 4))


def test_a_scale_outside_the_checkpoint_is_found_while_recording_and_by_evaluate(tmp_path):
    class Annealed(Price):
        scale = 1.0

        def forward(self, contexts):
            return d.Normal(self.mean(contexts)[:, 0], self.scale)

    def record(store, policy, **options):
        with Recorder(store, seed=0, **options) as recorder:
            for policy.scale in (1.0, 0.7, 0.5):
                recorder.observe(recorder.act(policy, CONTEXTS))

    with pytest.raises(CramError, match=r"state outside its state_dict.*scale from 1 to 0\.7"):
        record(tmp_path / "checked", Annealed())
    record(tmp_path / "unchecked", policy := Annealed(), round_trip=False)
    for read in (cramtorch.evaluate, lambda store, policy: cramtorch.load_policy(store, policy, 0)):
        with pytest.raises(CramError, match="Pass the architecture that was recorded"):
            read(tmp_path / "unchecked", policy)


def test_the_live_lift_holds_the_truth_and_survives_resuming(tmp_path):
    options = {"reward_range": (0, 1), "baseline": Price()}
    run = reinforce(tmp_path / "store", Price(), 20, 400, tensorboard=tmp_path / "board", **options)
    lift = run.recorder.live()["lift_over_baseline"]
    truth = np.mean([price_value(each) for each in run.policies[lift.policy_step :]]) - price_value(Price())
    assert 0 < lift.ci_low < truth < lift.ci_high
    with Recorder(tmp_path / "store", resume=True, **options) as resumed:
        assert resumed.live() == run.recorder.live()


def test_a_loaded_mixture_has_the_mean_density_of_the_policies_that_acted(tmp_path):
    run, actions = reinforce(tmp_path, Price(), 10, rate=0.2), torch.linspace(-1, 1, 6)
    assert torch.equal(cramtorch.load_policy(tmp_path, Price())(CONTEXTS).loc, run.policies[-1](CONTEXTS).loc)
    mixture = cramtorch.load_policy(tmp_path, Price(), "mixture")
    expected = torch.stack([each(CONTEXTS).log_prob(actions).exp() for each in run.policies[6:]]).mean(0)
    assert mixture(CONTEXTS).log_prob(actions).exp().tolist() == pytest.approx(expected.tolist())
    mean = np.mean([each(CONTEXTS).loc[0].item() for each in run.policies[6:]])
    assert seeded(mixture(CONTEXTS[:1].expand(20_000, 3)).sample).mean() == pytest.approx(mean, abs=0.03)
    assert torch.equal(*(mixture.act(CONTEXTS, generator=torch.Generator().manual_seed(0)) for _ in range(2)))


def test_the_lightning_callback_hands_the_module_the_slates_that_it_stores(tmp_path):
    class Ranker(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.policy, self.seen = slates(), []

        def training_step(self, batch):
            contexts, actions, rewards = self.feedback
            self.seen.append(actions)
            return -(rewards * self.policy(contexts).log_prob(actions)).mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    module = Ranker()
    callback = cramtorch.RecorderCallback(tmp_path, lambda batch, actions: actions[:, 0] == 1, module.policy, seed=0)
    trainer = lightning.Trainer(max_epochs=1, callbacks=[callback], enable_checkpointing=False, **QUIET)
    trainer.fit(module, stream(make_rows(40)[:, :3].split(10)))
    assert torch.equal(load_file(tmp_path / "steps" / "000004.safetensors")["actions"], module.seen[3])
    mixture = cramtorch.evaluate(tmp_path, slates(), quick=True).estimates["mixture"]
    assert mixture.value == pytest.approx((torch.cat(module.seen[2:])[:, 0] == 1).double().mean())


def logged(run):
    logs = [policy(x).log_prob(a) for policy, x, a in zip(run.policies, run.contexts, run.actions, strict=True)]
    columns = {"contexts": run.contexts, "action": run.actions, "reward": run.rewards, "logp": logs}
    return {name: torch.cat(parts).detach().numpy() for name, parts in columns.items()}


@pytest.mark.parametrize("make", [Price, slates])
def test_an_imported_log_gives_the_estimates_of_the_recorded_one(tmp_path, make):
    run = reinforce(tmp_path / "recorded", make(), 5)
    states, options = [each.state_dict() for each in run.policies], {"policy": make(), "batch_size": 20}
    imported = cramtorch.import_log(logged(run), states, tmp_path / "imported", log_propensity="logp", **options)
    ours, theirs = (
        cramtorch.evaluate(store, make(), quick=True).headline for store in (tmp_path / "recorded", imported)
    )
    assert (theirs.value, theirs.std_error) == pytest.approx((ours.value, ours.std_error))
    for wrong, message in [(states[1:] + states[-1:], "other log-probabilities"), (states[:2], "needs one for each")]:
        with pytest.raises(CramError, match=message):
            cramtorch.import_log(logged(run), wrong, tmp_path / "refused", log_propensity="logp", **options)
    assert not (tmp_path / "refused").exists()
