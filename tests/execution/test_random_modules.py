"""Every shortcut against plain calls, on seeded random modules. CRAMTORCH_TEST_SEEDS=3000 tries more of them."""

import os
from collections import Counter

import torch

from cramtorch.execution import blocks, planning
from cramtorch.execution.planning import Shortcut
from cramtorch.execution.programs import Program
from tests.execution.comparison import record, torch_threads
from tests.execution.random_modules import build, learn

N_SEEDS = int(os.environ.get("CRAMTORCH_TEST_SEEDS", "48"))


@torch.no_grad()
def test_random_modules_give_what_plain_calls_give_and_each_shortcut_is_taken(tmp_path, monkeypatch):
    # The shortcuts must be right by themselves, and be taken on few rows.
    monkeypatch.setattr(blocks, "_N_SPOT_CHECKS", 0)
    monkeypatch.setattr(planning, "_LEAST_OPERATION_WORK", 1)
    replay, replayed, taken = Program.run, [], Counter()
    monkeypatch.setattr(Program, "run", lambda self, inputs: (replay(self, inputs), replayed.append(self))[0])
    for seed in range(N_SEEDS):
        policy, width = build(seed)
        contexts = torch.randn(80, width)
        n_arms = policy.eval()(contexts.clone()).shape[1]
        available = None if seed % 5 else (torch.rand(80, n_arms) < 0.7).index_fill(1, torch.tensor(0), True)
        run = record(tmp_path / str(seed), policy.train(seed % 3 > 0), contexts, learn, available=available)
        monkeypatch.setattr(blocks, "CPU_CALL_BYTES", 2**23 if seed % 7 < 4 else 2**11)
        replayed.clear()
        try:
            with torch_threads(1 + (seed % 8 > 3)):
                shortcut = run.check(run.runner(build(seed)[0] if seed % 3 else policy))
        except Exception as error:
            error.add_note(f"seed {seed}: {policy}")
            raise
        taken[shortcut] += bool(replayed) or shortcut in (Shortcut.STACKING, Shortcut.NONE)
        taken["convolutions"] += any(program.has_convolutions for program in replayed)
    assert all(taken[kind] for kind in {*Shortcut, "convolutions"} - {Shortcut.BROADCASTING}), taken
