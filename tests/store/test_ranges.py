"""Reading by ranges of rows, against the tensors that were written."""

import os
import tracemalloc
from itertools import combinations_with_replacement

import pytest
import torch
from torch.nn.functional import pad

from cramtorch import CramError, StoreError
from cramtorch.store.layout import Delivery, step_name
from cramtorch.store.reader import Store
from cramtorch.store.writer import StoreWriter
from cramtorch.structured import trees
from cramtorch.structured.flattening import flatten

# The rows and arms of each step, whether it has a mask, and whether it has only propensities.
STEPS = [(2, 3, False, False), (1, 3, True, False), (3, 3, False, True), (2, 4, True, False), (2, 2, False, False)]


def make_batch(n_rows, n_arms, is_masked=False, is_chosen_only=False):
    """What is written, and the tables that it stands for."""
    actions, probabilities = torch.randint(n_arms, (n_rows,)), torch.randn(n_rows, n_arms).softmax(1)
    is_chosen = torch.eye(n_arms, dtype=torch.bool)[actions]
    batch = {
        "contexts": {"items": torch.randn(n_rows, n_arms, 2), "user": torch.randint(9, (n_rows,))},
        "actions": actions,
        "rewards": torch.rand(n_rows).double(),
        "predictions": torch.randn(n_rows, n_arms),
    }
    if is_masked:
        batch["available"] = is_chosen | (torch.rand(n_rows, n_arms) < 0.5)
    if is_chosen_only:
        batch["propensities"] = probabilities[is_chosen].double()
    else:
        batch["probabilities"] = probabilities
    tables = {
        "probabilities": (probabilities * is_chosen if is_chosen_only else probabilities).double(),
        "predictions": batch["predictions"],
        "available": batch.get("available", torch.ones_like(is_chosen)),
    }
    return batch, tables


def write(folder, steps):
    torch.manual_seed(0)
    writer, made = StoreWriter(folder), [make_batch(*step) for step in steps]
    for (batch, _), step in zip(made, steps, strict=True):
        writer.add_step(None, batch, n_arms=step[1])
    writer.close()
    return made


@pytest.mark.parametrize("memory", [8, 2**30])
@pytest.mark.parametrize("kept", [range(5), [1, 2, 4], []])
def test_every_range_holds_the_rows_that_were_written(tmp_path, memory, kept):
    made = write(tmp_path, STEPS)
    store = Store(tmp_path, memory, rows_of=lambda step: step in kept)
    is_kept = torch.cat([torch.full((step[0],), at in kept) for at, step in enumerate(STEPS)])
    tables = {
        name: torch.cat([pad(own[name], (0, 4 - own[name].shape[1])) for _, own in made])[is_kept]
        for name in made[0][1]
    }
    contexts = [batch["contexts"] for batch, _ in made]
    encoded, users = flatten(contexts)[is_kept], torch.cat([each["user"] for each in contexts])[is_kept]
    chosen = range(len(users)), torch.cat([batch["actions"] for batch, _ in made])[is_kept]
    assert torch.equal(store.propensities, tables["probabilities"][chosen])
    assert torch.equal(store.chosen_predictions, tables["predictions"][chosen])
    assert (store.sizes.tolist(), store.n_arms, store.context_bytes) == ([2, 1, 3, 2, 2], 4, 40)
    assert store.chosen_only_steps.tolist() == [False, False, True, False, False]
    for start, stop in combinations_with_replacement(range(len(users) + 1), 2):
        rows = slice(start, stop)
        for name, table in tables.items():
            torch.testing.assert_close(store.table(name, rows), table[rows], rtol=0, atol=0)
        assert torch.equal(store.context_table(rows), encoded[rows])
        assert torch.equal(torch.cat([tree["user"] for tree, _ in store.contexts(rows).segments]), users[rows])
    for step in kept:
        assert trees.are_equal(store.contexts(store.step_rows(step)).segments[0].tree, contexts[step])


def peak_bytes(work):
    """Of NumPy and Python, which hold all of a store's columns but the propensities."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_large_step_is_opened_in_bounded_memory_and_refused_before_any_is_taken(tmp_path):
    n_rows, writer = 100_000, StoreWriter(tmp_path)
    batch = {"contexts": torch.ones(n_rows, 40), "probabilities": torch.full((n_rows, 40), 1 / 40)}
    writer.add_step(None, batch | {"actions": torch.ones(n_rows).long(), "rewards": torch.zeros(n_rows).double()})
    writer.add_rewards(Delivery(1, None, torch.ones(n_rows)))
    writer.close()

    def refuse(n_rows, n_arms):
        raise CramError(f"{n_rows} × {n_arms}")

    def open_refused():
        with pytest.raises(CramError, match=r"^100000 × 40$"):
            Store(tmp_path, check_size=refuse)

    assert peak_bytes(open_refused) < 200_000
    assert peak_bytes(lambda: Store(tmp_path, memory=2**20)) < 8e6 < 32e6 < peak_bytes(lambda: Store(tmp_path))
    assert Store(tmp_path, memory=2**20).rewards.sum() == n_rows


def test_propensities_alone_take_no_memory_for_the_other_arms(tmp_path):
    writer, ones = StoreWriter(tmp_path), torch.ones(1000).double()
    batch = {"contexts": ones[:, None], "actions": ones.long(), "rewards": ones, "propensities": ones / 2}
    writer.add_step(None, batch, n_arms=10**12)
    writer.close()
    assert Store(tmp_path).propensities.sum() == 500


def test_rows_that_change_after_opening_are_noticed_but_a_touched_file_is_still_read(tmp_path):
    (batch, _), path = write(tmp_path, STEPS[:1])[0], tmp_path / step_name(1)
    store = Store(tmp_path, memory=8)
    os.utime(path, (0, 4e9))
    assert torch.equal(store.table("probabilities", slice(0, 2)), batch["probabilities"])
    path.write_bytes(path.read_bytes()[:-10] + bytes(10))
    for _ in range(2):
        with pytest.raises(StoreError, match="step 1 "):
            store.table("probabilities", slice(0, 2))
