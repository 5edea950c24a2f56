"""Stores and pickles as each release wrote them, with the estimates that it gave. They are never written anew.

`release.py` says how the pickles and the stores in `pinned` were made.
"""

import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import cramtorch
from cramtorch.store.layout import FORMAT_VERSION, Manifest
from cramtorch.store.reader import Store
from tests.bandits import Softmax, mlp, numbers, record
from tests.store import catalogue, release, shop

RELEASED = Path(__file__).parent / "released"
STORES = sorted(path.parent for path in RELEASED.glob("v*/*/store.json"))


def test_there_are_stores_of_every_format_version():
    versions = {json.loads((store / "store.json").read_text())["format_version"] for store in STORES}
    assert versions == set(range(1, FORMAT_VERSION + 1))


@pytest.mark.parametrize("store", STORES, ids=lambda store: f"{store.parent.name}/{store.name}")
def test_a_released_store_gives_the_estimates_that_it_gave(store):
    expected = json.loads((store.parent / "expected.json").read_text())[store.name]
    policies = {"own_module": mlp(), "shop": shop.Shop(), "catalogue": catalogue.policy_at()}
    result = cramtorch.evaluate(store, policies.get(store.name))
    assert {name: numbers(result)[name] for name in expected} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_recording_can_go_on_in_a_released_store(tmp_path, version):
    store = shutil.copytree(RELEASED / version / "own_module", tmp_path / "store")
    before = [Store(store).checkpoints([step])[1] for step in range(4)]
    record(store, mlp(), [2, 2], resume=True)
    assert cramtorch.evaluate(store, mlp()).n_rows == 14
    for step, state in enumerate([*before, mlp().state_dict()]):
        torch.testing.assert_close(Store(store).checkpoints([step])[1], dict(state), rtol=0, atol=0)
    assert Store(store).manifest.format_version == FORMAT_VERSION


def test_the_released_store_with_patches_holds_the_policies_and_rewards_that_were_recorded():
    store = Store(RELEASED / "v2/shop")
    assert store.saved_steps.tolist() == [0, 2, 4, 5]
    for step in store.saved_steps:
        assert torch.allclose(store.checkpoints([step])[1]["users.weight"], shop.policy_at(step).users.weight)
    assert store.batches.rewards.tolist() == [reward for step in range(6) for reward in shop.rewards_at(step)]


@pytest.mark.parametrize("name", release.STORES)
@pytest.mark.parametrize("settings", release.SETTINGS, ids=release.label)
def test_every_published_estimate_is_the_one_that_the_second_release_gave(name, settings):
    expected = json.loads((RELEASED / "pinned/expected.json").read_text())[name][release.label(settings)]
    found = release.published_numbers(RELEASED / "pinned" / name, settings)
    assert found.keys() == expected.keys()
    for key, numbers_given in expected.items():
        assert found[key] == pytest.approx(numbers_given, abs=1e-10, rel=0), key


def unpickle(version):
    return pickle.loads((RELEASED / f"pickles/{version}.pickle").read_bytes())


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_a_released_results_pickle_can_be_shown_saved_and_compared(tmp_path, version):
    result, cram = (found := unpickle(version))["result"], found["cram"]
    assert type(result) is cramtorch.Result and type(result.headline) is cramtorch.Estimate
    assert result.estimates["cram"].value == result.to_frame().loc["cram", "value"] == cram
    assert result.headline == result.estimates["cram_stable"] and pickle.loads(pickle.dumps(result)) == result
    assert "cram" in result.details() and "cram" in result._repr_html_() and f"{result.n_rows}" in repr(result)
    saved = json.loads((result.save(tmp_path) / "result.json").read_text())
    assert saved["estimates"]["cram"]["value"] == cram and (tmp_path / "report.html").exists()
    assert cramtorch.compare({"a": result, "b": result}).differences["a", "b"].value == 0


def test_a_released_study_and_comparison_can_be_shown_and_saved(tmp_path):
    study, comparison = (found := unpickle("0.2.0"))["study"], found["comparison"]
    assert study.to_frame().loc["cram", "replications"] == 3 and "cram" in repr(study)
    gap = comparison.values["a"].value - comparison.values["b"].value
    assert comparison.differences["a", "b"].value == pytest.approx(gap) and comparison.best in repr(comparison)
    assert "<svg" in (comparison.save(tmp_path) / "comparison.html").read_text() and comparison._repr_html_()


def test_the_released_compact_store_holds_its_masks_and_resumes_its_live_lift(tmp_path):
    store = shutil.copytree(RELEASED / "v3/catalogue", tmp_path / "store")
    assert Store(store).recomputed_steps.tolist() == [True, True, False, True]
    assert torch.equal(Store(store).table("available", slice(0, 16)), catalogue.batch_at(0)[1])
    live = {"reward_range": (0, 1), "baseline": catalogue.policy_at(9)}
    resumed, unbroken = catalogue.play(store, [4], **live), catalogue.play(tmp_path / "new", range(5), **live)
    assert vars(resumed.live()["lift_over_baseline"]) == pytest.approx(
        vars(unbroken.live()["lift_over_baseline"]), abs=1e-5
    )


def test_an_older_format_keeps_its_estimates_where_many_probabilities_sum_to_more_than_one(tmp_path, monkeypatch):
    policy = Softmax(torch.nn.Linear(4, 100)).double()
    policy.register_forward_hook(lambda module, inputs, output: output * (1 + 3e-5))
    with monkeypatch.context() as as_released:
        as_released.setattr("cramtorch.calling.policy_calls.normalised", lambda table: table)
        arrays = record(tmp_path, policy, [8] * 4, lambda n, generator: torch.randn(n, 4, generator=generator).double())
    replace(Manifest.read(tmp_path), format_version=2).write(tmp_path)
    found, expected = cramtorch.evaluate(tmp_path, policy), cramtorch.evaluate_arrays(**arrays)
    assert numbers(found, ["cram_ipw"]) == pytest.approx(numbers(expected, ["cram_ipw"]), abs=1e-10, rel=0)
