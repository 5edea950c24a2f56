"""The cost of one replication in a study, beside one run at a time and, optionally, beside another program.

    python scripts/benchmark_study.py [replications=2000] [peer=COMMAND]

Everything runs on one thread, and processor time is what counts. `COMMAND NAME` is to print, last, the peer's
processor seconds for: one replication (T = 100, B = 20, 4 arms, 3 features) if NAME is one of the three linear
algorithms; or one estimate with its variance (T = 500, B = 20, 4 arms, from an array) if NAME is `arrays`.
"""

import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import cramtorch
from cramtorch.experiments.experiment import Experiment
from cramtorch.experiments.run import run
from cramtorch.experiments.study import replicate


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def beside_peer(peer: str | None, name: str, ours: float) -> str:
    if peer is None:
        return "| |"
    output = subprocess.run([*shlex.split(peer), name], capture_output=True, text=True, check=True).stdout
    theirs = float(output.split()[-1])
    return f"{theirs:.2f} s | {theirs / ours:.0f}× |"


def main(replications: str = "2000", peer: str | None = None) -> None:
    torch.set_num_threads(1)
    print("| algorithm | a replication | a single run | ratio | the peer | ratio |\n" + "| --- " * 6 + "|")
    for name in ("linear_greedy", "linear_ucb", "linear_thompson"):
        config = {"algorithm": {"name": name}, "dataset": {"kind": "synthetic"}, "device": "cpu"}
        experiment = Experiment.from_config(config)
        with tempfile.TemporaryDirectory() as folder:
            single = min(seconds(partial(run, experiment, Path(folder, str(seed)), seed)) for seed in range(5))
        ours = seconds(partial(replicate, experiment, int(replications))) / int(replications)
        print(
            f"| `{name}` | {ours * 1e3:.1f} ms | {single * 1e3:.0f} ms | {single / ours:.1f}× |",
            beside_peer(peer, name, ours),
            flush=True,
        )

    torch.manual_seed(0)
    probs = torch.rand(10000, 500, 4, dtype=torch.float64) + 0.1
    arrays = (probs / probs.sum(-1, keepdim=True), torch.randint(4, (10000,)), torch.randn(10000), 20)
    print("\n| `evaluate_arrays` | time | the peer | ratio |\n" + "| --- " * 4 + "|")
    alone = {"estimators": ["cram_ipw"], "diagnostics": False, "questions": False}
    for label, settings in (("`cram_ipw` alone", alone), ("everything", {})):
        ours = min(seconds(partial(cramtorch.evaluate_arrays, *arrays, **settings)) for _ in range(3))
        print(f"| {label} | {ours * 1e3:.0f} ms |", beside_peer(peer, "arrays", ours), flush=True)


if __name__ == "__main__":
    main(**dict(argument.split("=", 1) for argument in sys.argv[1:]))
