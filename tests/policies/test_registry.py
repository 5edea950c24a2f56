import re
import sys
from importlib.resources import files

import pytest
import torch
from omegaconf import OmegaConf
from torch import nn

from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.policies.registry import (
    ALGORITHMS,
    CLIPPINGS,
    DISTRIBUTION_ALGORITHMS,
    NETWORKS,
    STABILIZERS,
    build_policy,
)

SIZES = {"context_shape": [5], "n_arms": 4}
GROUPS = {
    "algorithm": ALGORITHMS | DISTRIBUTION_ALGORITHMS,
    "clipping": CLIPPINGS,
    "network": NETWORKS,
    "stabilizer": STABILIZERS,
}


@pytest.mark.parametrize("group", GROUPS)
def test_the_yaml_files_hold_the_defaults_of_the_classes(group):
    paths = (files("cramtorch.conf") / group).iterdir()
    written = {path.name: OmegaConf.to_container(OmegaConf.create(path.read_text())) for path in paths}
    assert written == {f"{name}.yaml": settings().to_json() for name, settings in GROUPS[group].items()}


def test_what_is_left_out_is_filled_in():
    spec = build_policy(SIZES).spec
    assert [spec[group]["name"] for group in GROUPS] == ["neural_greedy", "power", "mlp", "none"]
    assert spec["clipping"] == {"name": "power", "floor": 0.025, "decay": 0.5}
    assert spec["steps"] == 100


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"algorithm": {"name": "linear_gredy"}}, "algorithm.name: ... Did you mean linear_greedy?"),
        ({"algorithm": {"name": ["os.system"]}}, "algorithm.name: there is no algorithm"),
        ({"algorithm": "linear_ucb"}, "algorithm: 'linear_ucb' is not a group of settings"),
        (
            {"algorithm": {"name": "linear_ucb", "ridge": 0}},
            "algorithm.ridge: 0 ... no unique fit. Give a number above 0",
        ),
        ({"algorithm": {"name": "linear_ucb", "rigde": 1}}, "algorithm.rigde: ... Did you mean ridge?"),
        ({"algorithm": {"name": "linear_ucb", "intercept": 1}}, "algorithm.intercept: ... true or false"),
        ({"algorithm": {"learning_rate": float("nan")}}, "algorithm.learning_rate: nan is not a finite number"),
        ({"algorithm": {"name": "linear_ucb"}, "context_shape": [20000]}, "algorithm.max_megabytes: ... 12,801 MB"),
        ({"algorithm": {"learning_rate": "fast"}}, "algorithm.learning_rate: 'fast' is not a number"),
        ({"algorithm": {"learning_rate": 0.5, "weight_decay": 4}}, "algorithm.weight_decay: ... at most 2"),
        ({"algorithm": {"gradient_steps": 2.5}}, "algorithm.gradient_steps: 2.5 is not a whole number"),
        ({"algorithm": {"gradient_steps": True}}, "algorithm.gradient_steps: True is not a number"),
        ({"clipping": {"floor": 0.3}}, "clipping.floor: 4 arms at 0.3 ... at most 1/4"),
        ({"clipping": {"floor": 0}}, "clipping.floor: ... never taken"),
        ({"clipping": {"decay": -1}}, "clipping.decay: -1 is out of range. Give a number at least 0"),
        ({"clipping": {"name": "constant", "decay": 1}}, "clipping.decay: is not a setting of constant"),
        ({"network": {"hidden": 64}}, "network.hidden: 64 is not a list"),
        ({"network": {"hidden": [8, 0]}}, "network.hidden: 0 is out of range"),
        ({"network": {"name": "cnn"}}, "network: cnn needs images ... network=mlp"),
        ({"network": {"name": "custom", "target": 3}}, "network.target: 3 is not text"),
        ({"network": {"name": "custom", "kwargs": {"act": print}}}, "network.kwargs: ... JSON"),
        ({"stabilizer": {"start": 3}}, "stabilizer.start: ... It has no settings"),
        ({"stabilizer": {"name": "decay"}, "algorithm": {"name": "linear_ucb"}}, "stabilizer: ... average or mixture"),
        ({"n_arms": 1}, "n_arms: 1 is out of range"),
        ({"context_shape": []}, "context_shape: it is empty"),
        ({"step": 3}, "step: ... Did you mean steps?"),
    ],
)
def test_a_bad_setting_is_named_with_the_way_out(spec, message):
    with pytest.raises(CramError, match="^" + ".*".join(map(re.escape, message.split(" ... ")))):
        build_policy(SIZES | spec)


def test_a_name_in_a_spec_is_never_imported(tmp_path, monkeypatch):
    (tmp_path / "my_networks.py").write_text("from torch.nn import Identity as Net")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(CramError, match=r"my_networks\.Net.*Pass it"):
        build_policy(SIZES | {"network": {"name": "custom", "target": "my_networks.Net"}})
    assert "my_networks" not in sys.modules


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (nn.Linear(5, 2), "Pass the class"),
        (dict, "it made a dict"),
        (nn.Linear, "could not be made .*network.kwargs"),
        (lambda: nn.Linear(6, 2), "Linear failed on 3 rows"),
        (lambda: nn.Flatten(0), r"returned the shape \(15,\)"),
        (lambda: nn.GRU(5, 2), "returned tuple"),
    ],
)
def test_a_module_that_does_not_fit_is_explained(network, message):
    with pytest.raises(CramError, match=message):
        build_policy(SIZES, network=network)


def test_tensors_of_the_wrong_shape_are_named():
    policy, contexts = build_policy(SIZES), torch.zeros(3, 5)
    with pytest.raises(CramError, match=r"^contexts: .*Give \(rows, 5\)"):
        policy(torch.zeros(3, 4))
    with pytest.raises(CramError, match=r"^available: .*3 rows and 4 arms"):
        policy(contexts, torch.ones(3, 2, dtype=torch.bool))
    with pytest.raises(CramError, match=r"^rewards: "):
        policy.update(contexts, torch.zeros(3), torch.zeros(3, 1), Draws(0))
    with pytest.raises(CramError, match=r"^actions: .*holds 4.*subtract 1"):
        policy.update(contexts, torch.tensor([1, 4, 2]), torch.zeros(3), Draws(0))
