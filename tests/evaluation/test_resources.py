"""Devices that are present, full or made the default, and memory that is too small."""

import numpy as np
import pytest
import torch
from torch import nn

import cramtorch
from cramtorch.evaluation import resources
from cramtorch.execution import scan
from cramtorch.store.columns import Columns
from tests.bandits import CRAM_ALONE, Predicting, mlp, numbers, record
from tests.simulated_gpu import SimulatedGpu

SIZES = [8] * 6


class MakesATensor(nn.Linear):
    def forward(self, contexts):
        return super().forward(contexts) + torch.ones(3)


class UsesNumpy(nn.Linear):
    def forward(self, contexts):
        return super().forward(torch.from_numpy(np.tanh(contexts.numpy())))


def notices(result):
    return [warning for warning in result.warnings if "ran on the CPU" in warning]


def test_the_simulated_device_refuses_what_cuda_refuses(simulated_gpu):
    there = torch.ones(3, device="cuda") * 2
    assert there.is_cuda and there.cpu().numpy().tolist() == [2, 2, 2] and simulated_gpu.waits.total() == 1
    with pytest.raises(RuntimeError, match="one device"):
        there + torch.ones(3)
    with pytest.raises(TypeError):
        there.numpy()
    simulated_gpu.capacity = 100
    with pytest.raises(torch.OutOfMemoryError):
        there.repeat(10)


@pytest.mark.parametrize(("kind", "n_notices"), [(MakesATensor, 0), (UsesNumpy, 1)])
def test_a_policy_for_the_cpu_is_evaluated_on_a_machine_with_a_gpu(tmp_path, kind, n_notices):
    arrays = record(tmp_path, policy := Predicting(kind(4, 3)), SIZES)
    with SimulatedGpu().installed():
        result = cramtorch.evaluate(tmp_path, policy, **CRAM_ALONE)
    assert numbers(result) == pytest.approx(numbers(cramtorch.evaluate_arrays(**arrays, **CRAM_ALONE)), abs=1e-5)
    assert len(notices(result)) == n_notices


@pytest.mark.parametrize("capacity", [100, 6_000, 60_000])
def test_running_out_of_memory_anywhere_shrinks_the_work_or_moves_it_to_the_cpu(tmp_path, capacity):
    arrays = record(tmp_path, mlp(), SIZES)
    with SimulatedGpu().installed() as gpu:
        gpu.capacity = capacity
        result = cramtorch.evaluate(tmp_path, mlp(), device="cuda", **CRAM_ALONE)
    assert numbers(result) == pytest.approx(numbers(cramtorch.evaluate_arrays(**arrays, **CRAM_ALONE)), abs=1e-5)
    assert ["ran out of memory" in notice for notice in notices(result)] == [True] * (capacity < 10_000)


def test_every_number_is_the_cpus_and_the_host_waits_no_more_often_for_more_chunks(tmp_path, monkeypatch):
    record(tmp_path, mlp(), [20] * 5)
    counts, expected = [], numbers(cramtorch.evaluate(tmp_path, mlp(), device="cpu"))
    for entries in (2**20, 25):
        monkeypatch.setitem(scan.CHUNK_ENTRIES, "cuda", entries)
        with SimulatedGpu().installed() as gpu:
            result = cramtorch.evaluate(tmp_path, mlp(), device="cuda")
        assert not notices(result) and numbers(result) == pytest.approx(expected, abs=1e-4)
        counts.append((gpu.n_kernels, gpu.waits))
    assert counts[1][0] > counts[0][0] + 500
    assert counts[1][1] == counts[0][1]


@pytest.mark.parametrize("recorded_there", [False, True])
def test_a_default_device_and_int32_actions_change_nothing(tmp_path, recorded_there):
    def record_and_evaluate(folder, device, kind):
        rng, policy = np.random.default_rng(0), mlp().to(device if recorded_there else "cpu")
        with torch.device(device):
            with cramtorch.Recorder(folder, seed=0) as recorder:
                for _ in range(3):
                    recorder.observe(recorder.act(policy, rng.normal(size=(8, 4))) == 0)
                    actions = torch.tensor(rng.integers(3, size=8), dtype=kind)
                    recorder.record(policy, torch.tensor(rng.normal(size=(8, 4))), actions, actions == 0)
                    policy.body[2].bias.data[0] += 0.1
            arrays = cramtorch.evaluate_arrays(torch.ones(8, 2, 3) / 3, actions, actions == 0, 4, **CRAM_ALONE)
            return numbers(arrays), numbers(cramtorch.evaluate(folder, policy, device="cpu", **CRAM_ALONE))

    expected = record_and_evaluate(tmp_path / "plain", "cpu", torch.int64)
    with SimulatedGpu().installed():
        assert record_and_evaluate(tmp_path / "default", "cuda", torch.int32) == expected


def test_it_works_in_inference_mode(tmp_path):
    record(tmp_path, policy := mlp(), SIZES)
    expected = numbers(cramtorch.evaluate(tmp_path, policy, **CRAM_ALONE))
    with torch.inference_mode():
        assert numbers(cramtorch.evaluate(tmp_path, policy, **CRAM_ALONE)) == expected


def test_what_cannot_fit_is_refused_before_a_row_is_read_with_a_size_that_then_suffices(tmp_path, monkeypatch):
    record(tmp_path, policy := Predicting(nn.Linear(4, 2000)), SIZES)
    monkeypatch.setattr(resources, "_ALWAYS_ALLOWED", 0)
    with monkeypatch.context() as patch:
        patch.delattr(Columns, "hold")
        with pytest.raises(cramtorch.CramError, match=r"48 rows × 2,000 arms need about \d+ MB") as refusal:
            cramtorch.evaluate(tmp_path, policy, memory_mb=1)
    needed = int(str(refusal.value).split("memory_mb=")[1].split(",")[0])
    assert cramtorch.evaluate(tmp_path, policy, memory_mb=needed, **CRAM_ALONE).n_arms == 2000
    monkeypatch.setattr(resources, "_free_mb", lambda: 1)
    with pytest.raises(cramtorch.CramError, match="can take only 1 MB more"):
        cramtorch.evaluate(tmp_path, policy)


def test_an_allocation_that_fails_all_the_same_is_explained(tmp_path, monkeypatch):
    record(tmp_path, mlp(), SIZES)
    monkeypatch.setattr(scan.Scan, "run", lambda *args: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(cramtorch.CramError, match="the memory ran out"):
        cramtorch.evaluate(tmp_path, mlp())
