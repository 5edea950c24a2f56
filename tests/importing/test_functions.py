"""Policies from outside PyTorch."""

import threading
from functools import partial

import numpy as np
import pytest

import cramtorch
from cramtorch import CramError, import_log
from tests.importing.bandit import cram_ipw, play, probabilities


class Model:
    """Like many a library's, it cannot be copied."""

    def __init__(self, state):
        self.state, self.lock = state, threading.Lock()

    def predict(self, contexts):
        assert isinstance(contexts, np.ndarray)
        return probabilities(self.state, contexts).tolist()


def test_functions_give_the_papers_estimate_with_the_import_or_the_store_alone(tmp_path):
    log, states = play()
    functions = [Model(state).predict for state in states]
    imported = import_log(log, functions, tmp_path)
    results = cramtorch.evaluate(imported), cramtorch.evaluate(tmp_path, functions, baseline=functions[0])
    for result in results:
        assert result.estimates["cram_ipw"].value == pytest.approx(cram_ipw(log, states))
    assert results[1].questions["lift_over_baseline"].value == pytest.approx(
        results[1].questions["lift_over_first"].value
    )
    with pytest.raises(CramError, match="Give the same ones as to import_log"):
        cramtorch.evaluate(tmp_path, functions[-2])
    with pytest.raises(CramError, match="differ from the logged probabilities"):
        cramtorch.evaluate(tmp_path, functions[::-1])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda contexts: contexts.argmax(1), r"returned shape \(6,\) for 6 contexts"),
        (lambda contexts: np.ones((len(contexts), 3)), "sums to 3"),
        (lambda contexts: [["tea", "milk"]] * len(contexts), "give a rectangular array of numbers"),
        (partial(probabilities, play()[1][12]), "does not give the logged propensities"),
    ],
)
def test_a_function_that_is_not_the_policy_is_refused(tmp_path, function, message):
    with pytest.raises(CramError, match=message):
        import_log(play()[0], function, tmp_path)
