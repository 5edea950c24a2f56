import pytest
import torch

import cramtorch
from cramtorch.store.reader import Store
from tests.bandits import mlp, record


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    record(path := tmp_path_factory.mktemp("quick") / "store", mlp(), [10] * 80)
    return path


def test_it_gives_the_defaults_numbers_without_the_published_estimators(store):
    quick, default = (cramtorch.evaluate(store, mlp(), baseline=mlp(seed=1), quick=each) for each in (True, False))
    assert quick.estimates == {name: default.estimates[name] for name in ("cram_stable", "mixture", "cram_weighted")}
    assert (quick.answers, quick.learning_curve, quick.checks) == (
        default.answers,
        default.learning_curve,
        default.checks,
    )
    assert quick.answers.keys() == default.questions.keys()
    assert (quick.questions, quick.value_curve, quick.diagnostics) == ({}, None, None)
    assert quick.learning_curve.value[-1] == quick.headline.value


def test_it_loads_few_checkpoints(store, monkeypatch):
    loaded, load = set(), Store.checkpoints
    monkeypatch.setattr(
        Store, "checkpoints", lambda self, steps, *names: loaded.update(steps) or load(self, steps, *names)
    )
    cramtorch.evaluate(store, mlp(), quick=True)
    assert 10 <= len(loaded) <= 15


def test_it_still_refuses_a_module_that_is_not_the_recorded_one(store):
    other = mlp()
    other.body[1] = torch.nn.Tanh()
    with pytest.raises(cramtorch.CramError, match="differ from the logged probabilities"):
        cramtorch.evaluate(store, other, quick=True)


def test_it_refuses_to_drop_an_estimator_that_was_asked_for(store):
    with pytest.raises(cramtorch.CramError, match=r"quick.*leaves out cram"):
        cramtorch.evaluate(store, mlp(), quick=True, estimators=["cram"])
