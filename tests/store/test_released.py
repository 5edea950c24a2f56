"""Stores as each release wrote them, with the estimates that it gave. They are never written anew."""

import json
import shutil
from pathlib import Path

import pytest

import cramtorch
from cramtorch.store.layout import FORMAT_VERSION
from tests.bandits import mlp, numbers, record

RELEASED = Path(__file__).parent / "released"
STORES = sorted(path.parent for path in RELEASED.glob("*/*/store.json"))


def test_there_are_stores_of_every_format_version():
    versions = {json.loads((store / "store.json").read_text())["format_version"] for store in STORES}
    assert versions == set(range(1, FORMAT_VERSION + 1))


@pytest.mark.parametrize("store", STORES, ids=lambda store: f"{store.parent.name}/{store.name}")
def test_a_released_store_gives_the_estimates_that_it_gave(store):
    expected = json.loads((store.parent / "expected.json").read_text())[store.name]
    result = cramtorch.evaluate(store, mlp() if store.name == "own_module" else None)
    assert {name: numbers(result)[name] for name in expected} == pytest.approx(expected, abs=1e-4)


def test_recording_can_go_on_in_a_released_store(tmp_path):
    store = shutil.copytree(RELEASED / "v1/own_module", tmp_path / "store")
    record(store, mlp(), [2, 2], resume=True)
    assert cramtorch.evaluate(store, mlp()).n_rows == 14
