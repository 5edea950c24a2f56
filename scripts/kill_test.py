"""Kill a run at random moments, and check that no finished step is lost and no estimate is wrong.

    python scripts/kill_test.py --kills 200

Each run is killed and resumed until it ends. After every kill the store must open with every step that the run had
reported as recorded, each equal to an unbroken run's, and evaluate to what that run's first steps evaluate to.
"""

import argparse
import multiprocessing
import random
import shutil
import tempfile
import time
from dataclasses import replace
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path

import torch

import cramtorch
from cramtorch.experiments.experiment import Experiment
from cramtorch.experiments.run import run
from cramtorch.store.layout import MANIFEST, STEPS, Manifest
from cramtorch.store.reader import Store

CONFIG = {"algorithm": {"name": "neural_greedy", "gradient_steps": 1}, "dataset": {"kind": "wine"}, "steps": 40}


def victim(experiment: Experiment, folder: Path, recorded: Synchronized) -> None:
    record = cramtorch.Recorder.record

    def reporting(recorder: cramtorch.Recorder, *arguments: object, **options: object) -> None:
        record(recorder, *arguments, **options)
        recorded.value = recorder.step

    cramtorch.Recorder.record = reporting
    run(experiment, folder, resume=True)


def first_steps(store: Path, n_steps: int, copy: Path) -> dict[str, float]:
    shutil.copytree(store, copy)
    for path in sorted((copy / STEPS).iterdir())[n_steps:]:
        path.unlink()
    replace(Manifest.read(copy), n_steps=n_steps).write(copy)
    return values(copy)


def values(store: Path) -> dict[str, float]:
    return {name: estimate.value for name, estimate in cramtorch.evaluate(store).estimates.items()}


def main(n_kills: int, seed: int, scratch: Path) -> None:
    torch.set_num_threads(1)
    experiment, moments = Experiment.from_config(CONFIG), random.Random(seed)
    unbroken = run(experiment, scratch / "unbroken")
    # Forked, so that the kills land in the run and not in its imports.
    processes = multiprocessing.get_context("fork")
    kills = runs = mid_write = 0
    duration = None
    while kills < n_kills:
        folder, recorded = scratch / f"run{runs}", processes.Value("i", 0, lock=False)
        while True:
            process, start = processes.Process(target=victim, args=(experiment, folder, recorded)), time.monotonic()
            process.start()
            process.join(
                moments.uniform(0, duration) if duration and kills < n_kills and moments.random() < 0.8 else None
            )
            duration = duration or time.monotonic() - start
            process.kill()
            process.join()
            if process.exitcode == 0:
                break
            assert process.exitcode == -9, f"the run failed with status {process.exitcode}"
            kills, mid_write = kills + 1, mid_write + (folder / "store/partial").exists()
            n_steps = Store(folder / "store").n_steps if (folder / "store" / MANIFEST).exists() else 0
            assert n_steps >= recorded.value, f"{recorded.value} steps were recorded, but {n_steps} are left"
            if n_steps >= 2:
                assert values(folder / "store") == first_steps(
                    scratch / "unbroken/store", n_steps, scratch / f"first{kills}"
                )
            if n_steps == experiment.steps:
                run(experiment, folder, resume=True)
                break
        assert cramtorch.evaluate(folder / "store").estimates == unbroken.estimates
        runs += 1
    print(f"{kills} kills in {runs} runs, {mid_write} of them during a write: no step lost, no estimate changed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(arguments.kills, arguments.seed, Path(temporary))
