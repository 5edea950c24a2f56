import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import cramtorch
from tests.bandits import mlp, numbers, record

WORKER = """
import json, sys
import torch.distributed as distributed
import cramtorch
from tests.bandits import mlp, numbers

folder, rank = sys.argv[1], int(sys.argv[2])
distributed.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2)
all_reduce, sizes = distributed.all_reduce, []
distributed.all_reduce = lambda sums: (sizes.append(sums.numel()), all_reduce(sums))
found = []
for options in json.loads(sys.argv[3]):
    result = cramtorch.evaluate(f"{folder}/store", mlp(), distributed=True, **options)
    diagnostics = result.diagnostics
    found.append([numbers(result), diagnostics.effective_sample_size, diagnostics.stability.policy_change])
print(json.dumps([found, max(sizes)]))
distributed.destroy_process_group()
"""
OPTIONS = [{}, {"split_weights": "CS", "variance": "realized"}, {"max_policies": 4}]


def test_two_processes_agree_with_one_and_exchange_only_per_step_sums(tmp_path):
    record(tmp_path / "store", mlp(), [90, 40, 130] * 4 + [7])
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "OMP_NUM_THREADS": "1",
    }
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, tmp_path, rank, json.dumps(OPTIONS)],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
        )
        for rank in "01"
    ]
    try:
        outputs = [json.loads(worker.communicate(timeout=240)[0].splitlines()[-1]) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert outputs[0] == outputs[1]
    found, largest_message = outputs[0]
    for options, (estimates, effective_size, changes) in zip(OPTIONS, found, strict=True):
        alone = cramtorch.evaluate(tmp_path / "store", mlp(), **options)
        assert estimates == pytest.approx(numbers(alone), abs=1e-6)
        assert effective_size == pytest.approx(alone.diagnostics.effective_sample_size, rel=1e-5)
        assert changes == pytest.approx(alone.diagnostics.stability.policy_change, abs=1e-6)
    assert largest_message <= 13 * 20


def test_sharding_without_a_process_group_says_how_to_start_one(tmp_path):
    with pytest.raises(cramtorch.CramError, match="init_process_group"):
        cramtorch.evaluate(tmp_path, distributed=True)
