"""Recording a module, and comparing the runner's tables with plain calls of copies that were kept at each step."""

import copy
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch

import cramtorch
from cramtorch.evaluation.architecture import architecture
from cramtorch.execution.runner import CheckpointRunner
from cramtorch.logs.policies import Request
from cramtorch.store.reader import Store
from cramtorch.structured import trees
from cramtorch.structured.segments import Segment, SegmentedContexts


@torch.no_grad()
def drift(policy, step):
    for parameter in policy.parameters():
        if parameter.requires_grad:
            parameter += 0.2 * torch.randn_like(parameter)


@contextmanager
def torch_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@dataclass
class Run:
    """A recorded run. `expected` is (steps, rows, arms), from plain calls on all of `contexts`."""

    store: Store
    policy: torch.nn.Module
    contexts: object
    available: torch.Tensor | None
    expected: torch.Tensor

    def runner(self, policy=None, device="cpu", precision="full", room=2**26):
        module = architecture(self.store, policy or self.policy, torch.device(device))
        module.load_state_dict(self.store.checkpoints([0])[1])
        steps, constant = self.store.saved_steps, self.store.constant
        return CheckpointRunner(
            module, self.store, steps, torch.device(device), precision, constant=constant, room=room
        )

    def prepare(self, runner, rows=slice(None), device="cpu"):
        n_arms = self.expected.shape[-1]
        contexts = SegmentedContexts([Segment(trees.take_rows(self.contexts, rows), n_arms)])
        available = None if self.available is None else self.available[rows].to(device)
        return runner.prepare(contexts, available, n_arms, self.expected.dtype)

    def check(self, runner=None, device="cpu", n_chunks=2, tolerance=2e-5):
        """Run each chunk as the evaluator does: single steps, then all in a block. Returns the runner's shortcut."""
        runner, (n_steps, n_rows, _) = runner or self.runner(device=device), self.expected.shape
        for start in range(0, n_rows, size := n_rows // n_chunks):
            chunk, rows = self.prepare(runner, slice(start, start + size), device), slice(0, min(size, n_rows - start))
            requests = [Request(np.array([step]), np.array([1]), rows) for step in (n_steps - 1, 0)]
            requests.append(Request(np.arange(n_steps), np.arange(n_steps), rows))
            for steps, first_rows, _ in requests:
                (table,) = chunk.run([Request(steps, first_rows, rows)])
                assert table.isfinite().all()
                for step, first, found in zip(steps, first_rows, table.cpu(), strict=True):
                    expected = self.expected[step, start + first : start + size]
                    torch.testing.assert_close(found[first:], expected, atol=tolerance, rtol=0)
        return runner.blocks.shortcut


def record(folder, policy, contexts, update=drift, n_steps=5, available=None):
    """`update(policy, step)` learns."""
    tables, first = [], slice(0, 6)
    with cramtorch.Recorder(folder, seed=0, round_trip=False) as recorder, torch.no_grad():
        for step in range(n_steps):
            mask = {} if available is None else {"available": available[first]}
            recorder.observe(recorder.act(policy, trees.take_rows(contexts, first), **mask) * 1.0)
            mask = {} if available is None else {"available": available.clone()}
            tables.append(copy.deepcopy(policy).eval()(trees.clone(contexts), **mask))
            update(policy, step)
    return Run(Store(folder), policy, contexts, available, torch.stack(tables))
