import errno
import os
import stat
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cramtorch import CramError, Draws, Recorder, StoreError, build_policy
from cramtorch.store import layout, step_file
from cramtorch.store.layout import Delivery, step_name
from cramtorch.store.reader import Store
from cramtorch.store.writer import StoreWriter
from tests.bandits import mlp

BATCH = {
    "contexts": {"ids": torch.tensor([[3], [4]], dtype=torch.int16), "flag": torch.tensor([True, False])},
    "actions": torch.tensor([0, 1]),
    "rewards": torch.tensor([0.5, 1.0]).double(),
    "probabilities": torch.full((2, 2), 0.5),
}


def sizes(folder):
    return [path.stat().st_size for path in sorted((folder / "steps").iterdir())]


def write(folder, states):
    writer = StoreWriter(folder, resume=True)
    for state in states:
        writer.add_step(state, BATCH)
    writer.close()


def bits(tensor):
    return bytes(step_file.raw_bytes(tensor.contiguous()))


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from(["same", "row", "rows", "signs", "all", "unsaved", "reopen"]), min_size=1, max_size=14),
    st.sampled_from([(torch.float32, (2500, 4)), (torch.bfloat16, (7000, 3)), (torch.float64, (5000,))]),
    st.data(),
)
def test_every_checkpoint_comes_back_bit_for_bit_in_any_order(moves, kind, data):
    generator, saved = torch.Generator().manual_seed(0), {}
    table = torch.randn(kind[1], generator=generator).to(kind[0])
    with tempfile.TemporaryDirectory() as folder:
        writer = StoreWriter(folder)
        for step, move in enumerate([*moves, "row"]):
            n_changed = {"same": 0, "all": len(table), "rows": len(table) // 7}.get(move, 1)
            rows = torch.randperm(len(table), generator=generator)[:n_changed]
            table[rows] = -table[rows] if move == "signs" else table[rows] + 1
            if move == "reopen":
                writer.close()
                writer = StoreWriter(folder, resume=True)
            state = {"table": table, "tied": table, "count": torch.tensor(step // 2), "empty": torch.ones(0, 2)}
            writer.add_step(None if move == "unsaved" else state, BATCH)
            saved |= {} if move == "unsaved" else {step: {name: bits(tensor) for name, tensor in state.items()}}
        writer.close()
        store = Store(folder, data.draw(st.sampled_from([2**10, 2**30])), lazy=data.draw(st.booleans()))
        assert store.saved_steps.tolist() == list(saved)
        for wanted in [
            list(saved),
            *data.draw(st.lists(st.lists(st.sampled_from(list(saved)), min_size=1), max_size=3)),
        ]:
            stacked, shared = store.checkpoints(wanted)
            for place, step in enumerate(wanted):
                found = shared | {name: tensor[place] for name, tensor in stacked.items()}
                assert {name: bits(tensor) for name, tensor in found.items()} == saved[step]


def test_an_embedding_stores_the_rows_that_changed_until_they_add_up_to_it(tmp_path):
    table = torch.zeros(10000, 16)
    for session in range(2):
        write(
            tmp_path, ({"table": table.index_add_(0, torch.arange(1000) + i, torch.ones(1000, 16))} for i in range(6))
        )
        assert session or sum(sizes(tmp_path)) < 1.6 * table.nbytes
    # A patch takes 72,000 of the table's 640,000 bytes, so 8 of them fit.
    assert [step for step, size in enumerate(sizes(tmp_path)) if size > 80_000] == [0, 9]
    assert safetensors.torch.load_file(tmp_path / step_name(2))["patch_rows/table"].tolist() == list(range(1, 1001))


def test_a_mixtures_headers_do_not_grow_with_the_run(tmp_path):
    lengths = []
    for steps in (15, 45):
        spec = {"algorithm": {"name": "linear_greedy"}, "stabilizer": {"name": "mixture"}, "steps": steps}
        policy, contexts = build_policy(spec | {"context_shape": [4], "n_arms": 2}), torch.randn(2, 4)
        with Recorder(tmp_path / str(steps)) as recorder:
            for _ in range(steps):
                policy.update(contexts, recorder.act(policy, contexts), torch.ones(2), Draws(0))
        lengths.append(step_file.header_length((tmp_path / str(steps) / step_name(steps)).read_bytes()))
    assert lengths[1] < lengths[0] + 40


def test_every_kth_policy_is_saved_and_any_that_is_forced(tmp_path):
    policy = mlp()
    with Recorder(tmp_path, checkpoint_every=3) as recorder, warnings.catch_warnings(action="error"):
        for step in range(8):
            policy.body[2].bias.data[0] = step
            recorder.act(policy, torch.ones(2, 4), checkpoint=step in (1, 7))
        recorder.close()
    with pytest.warns(UserWarning, match="step 10 of 11"), Recorder(tmp_path, resume=True, checkpoint_every=3) as again:
        for _ in range(3):
            again.record(policy, torch.ones(2, 4), [0, 0])
    store = Store(tmp_path)
    assert store.saved_steps.tolist() == [0, 1, 3, 6, 7, 9] and len(store.batches.actions) == 22
    assert store.checkpoints(store.saved_steps)[0]["body.2.bias"][:, 0].tolist() == [0, 1, 3, 6, 7, 7]
    with pytest.raises(CramError, match="no checkpoint of policy step 2"):
        store.checkpoints([2])


def test_a_step_may_know_only_its_actions_propensities_and_a_store_no_checkpoint(tmp_path):
    writer = StoreWriter(tmp_path)
    partial = {name: column for name, column in BATCH.items() if name != "probabilities"}
    writer.add_step(None, partial | {"propensities": torch.tensor([0.1, 1.0], dtype=torch.float64)}, n_arms=2)
    writer.add_step(None, BATCH)
    store = Store(tmp_path)
    assert store.batches.probabilities.tolist() == [[0.1, 0], [0, 1], [0.5, 0.5], [0.5, 0.5]]
    assert store.batches.chosen_only.tolist() == [True, True, False, False]
    assert (store.saved_steps.tolist(), store.state, store.constant) == ([], {}, set())
    writer.add_step(None, partial | {"propensities": torch.tensor([0.1, 1.5], dtype=torch.float64)}, n_arms=2)
    writer.close()
    with pytest.raises(StoreError, match=r"1\.5 is not a probability"):
        Store(tmp_path)


def test_a_lazy_reader_reads_only_the_checkpoints_and_rows_that_are_asked_for(tmp_path, monkeypatch):
    writer = StoreWriter(tmp_path)
    for step in range(4):
        writer.add_step({"weight": torch.full((250_000,), float(step))}, BATCH)
        writer.add_rewards(Delivery(step + 1, [1], [10.0 + step]))
    writer.close()
    read, read_part = [], layout.read_part
    monkeypatch.setattr("cramtorch.store.steps.read_part", lambda *where: read.append(read_part(*where)) or read[-1])
    store = Store(tmp_path, lazy=True, rows_of=lambda step: step % 2 == 1)
    assert store.batches.rewards.tolist() == [0.5, 11, 0.5, 13] and store.batches.sizes.tolist() == [2] * 4
    assert store.checkpoints([2])[1]["weight"].unique().tolist() == [2]
    assert sum(len(data) for data, _ in read) < 1.2e6


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    """Steps with whole tensors, with patches, with no checkpoint, and with late rewards."""
    writer, table = StoreWriter(folder := tmp_path_factory.mktemp("varied")), torch.zeros(3000, 3)
    for step in range(4):
        table[step] = 1
        writer.add_step(None if step == 2 else {"table": table, "bias": torch.tensor([step]).char()}, BATCH)
        writer.add_rewards(Delivery(step + 1, [1], [2.0]))
    writer.close()
    return folder


@settings(max_examples=200)
@given(st.data(), st.booleans(), st.sampled_from(["flip", "cut", "insert", "delete", "zero"]))
def test_any_damage_to_a_step_or_to_the_rewards_is_a_store_error(varied, data, lazy, damage):
    path = varied / data.draw(st.sampled_from(["rewards.jsonl", *map(step_name, range(1, 5))]))
    intact = path.read_bytes()
    at = data.draw(st.integers(0, min(len(intact), 1000) - 1) | st.integers(0, len(intact) - 1))
    damaged = (
        intact[:at]
        + {
            "flip": bytes([intact[at] ^ 2 ** data.draw(st.integers(0, 7))]) + intact[at + 1 :],
            "cut": b"",
            "insert": data.draw(st.binary(min_size=1, max_size=3).filter(lambda b: b[0] > 32 and b"\n" not in b))
            + intact[at:],
            "delete": intact[at + 1 :],
            "zero": b"\xff" + bytes(len(intact) - at - 1),
        }[damage]
    )
    if damaged == intact:
        return
    path.write_bytes(damaged)
    try:
        with pytest.raises(StoreError, match=path.name):
            store = Store(varied, lazy=lazy)
            assert lazy, "an eager reader verifies everything on opening"
            store.checkpoints(store.saved_steps)
    finally:
        path.write_bytes(intact)


def test_a_file_that_changes_after_opening_is_noticed_when_it_is_read(varied):
    store, path = Store(varied, memory=8), varied / step_name(1)
    intact = path.read_bytes()
    path.write_bytes(intact[:-100] + b"\1" + intact[-99:])
    try:
        with pytest.raises(StoreError, match="step 1 "):
            store.checkpoints([3])
    finally:
        path.write_bytes(intact)


def test_each_new_folder_is_synced_in_its_parent(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    write(folder := tmp_path / "runs/first/store", [{}])
    expected = [tmp_path, tmp_path / "runs", folder.parent, folder, folder / "steps"]
    assert {Path(path).stat().st_ino for path in expected} <= synced


@pytest.mark.parametrize(("code", "goes_on"), [(errno.EINVAL, True), (errno.ENOTSUP, True), (errno.EIO, False)])
def test_recording_goes_on_where_folders_cannot_be_synced_but_not_where_that_fails(
    tmp_path, monkeypatch, code, goes_on
):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    if goes_on:
        write(tmp_path, [{}, {}])
        assert np.array_equal(Store(tmp_path).saved_steps, [0, 1])
    else:
        with pytest.raises(StoreError, match="Input/output error"):
            write(tmp_path, [{}])
