"""Whether `evaluate` will be able to reproduce a policy, found out while it is recorded.

A check runs a few of the batch's rows apart from the others, and again if they differ. It then puts the weights of the
check before back into the module, and runs that check's rows. For a large module, that adds up to a third of the batch.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import xxhash
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.errors import CramError
from cramtorch.store.step_file import raw_bytes
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree

_MOST_ROWS = 128
_LONGEST_GAP = 128
_LARGE_MODULE_BYTES, _LARGE_TENSOR_BYTES = 2**22, 2**16
# How far apart probabilities may be, in full and in half precision: from equal calls, and from a batch of another size.
_SAME_CALL, _OTHER_BATCH = (1e-4, 1e-2), (3e-3, 1e-1)
_MOST_DOUBTS = 3
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_ADVICE = "Nothing of this step was stored. If you will not evaluate this store, round_trip=False skips the check."


class Trial(NamedTuple):
    """Some rows, as `evaluate` would hand them to the policy."""

    contexts: Tree
    available: Tensor | None
    autocast: str | None

    def run(self, policy: nn.Module, device: torch.device) -> Tensor:
        """(rows, arms) float32 on the CPU."""
        mask = None if self.available is None else self.available.to(device)
        with policy_calls.autocasting(device, self.autocast):
            output = policy_calls.call(policy, trees.to_device(self.contexts, device), mask)
        policy_calls.check_output("forward", output, trees.count_rows(self.contexts), None)
        probabilities = policy_calls.restrict(output.float(), mask).cpu()
        return probabilities / probabilities.sum(-1, keepdim=True)


@dataclass(frozen=True)
class Snapshot:
    """A policy at a check.

    Attributes:
        weights: copies on the CPU of the state that may change.
        fingerprints: of the rest, the large frozen parameters.
        attributes: what the module held outside its state, as text.
    """

    step: int
    trial: Trial
    output: Tensor
    weights: dict[str, Tensor]
    fingerprints: dict[str, bytes]
    attributes: dict[str, str]


class RoundTrip:
    """Checks a recorder's steps 1, 2, 4, 8, … 128, and every 128th after.

    Attributes:
        next_step: the step (from 0) at which the next check is due.
    """

    def __init__(self) -> None:
        self.next_step, self._gap, self._n_doubts = 0, 1, 0
        self._last: Snapshot | None = None
        self._thawed: set[str] = set()

    def check(self, policy: nn.Module, batch: Mapping[str, Any], step: int) -> None:
        """Raises a CramError that names the cause. The module and the random state are left as they were."""
        device = trees.first_leaf(batch["contexts"]).device
        state = policy_calls.plain_state(policy, keep_vars=True)
        rows = _choose_rows(len(batch["probabilities"]), sum(tensor.nbytes for tensor in state.values()))
        trial = _make_trial(batch, rows, device)
        is_half = bool(trial.autocast) or any(t.is_floating_point() and t.element_size() == 2 for t in state.values())
        frozen = {name for name, tensor in state.items() if _is_large_and_frozen(tensor)} - self._thawed
        weights = {name: tensor.detach().to("cpu", copy=True) for name, tensor in state.items() if name not in frozen}
        fingerprints, attributes = {name: _fingerprint(state[name]) for name in frozen}, _attributes(policy)

        with (
            torch.random.fork_rng([device] if device.type == "cuda" else []),
            policy_calls.evaluating(policy),
            policy_calls.uncompiled(),
        ):
            try:
                output, logged = _run(policy, trial, device), batch["probabilities"][rows]
                if self._last is None or _count_differences(output, logged, _SAME_CALL[is_half]):
                    if _count_differences(output, _run(policy, trial, device), _SAME_CALL[is_half]):
                        raise _explain_randomness(policy, weights, attributes)
                    self._compare_with_batch(output, logged, len(rows.unique()), is_half)
                else:
                    self._n_doubts = 0
                now = Snapshot(step, trial, output, weights, fingerprints, attributes)
                if self._last:
                    self._go_back(policy, self._last, now, device, _SAME_CALL[is_half])
            finally:
                _restore_buffers(policy, weights)
        if self._last and self._last.step < step:
            self._gap = min(2 * self._gap, _LONGEST_GAP)
        self._last, self.next_step = now, step + (1 if self._n_doubts else self._gap)

    def _compare_with_batch(self, apart: Tensor, together: Tensor, n_distinct: int, is_half: bool) -> None:
        """Rounding can break a tie the other way, so differences that it might explain must show thrice in a row."""
        tolerance = _OTHER_BATCH[is_half]
        n_differ = _count_differences(apart, together, tolerance)
        is_beyond_ties = _count_differences(apart.sort().values, together.sort().values, tolerance) > len(apart) / 4
        self._n_doubts = self._n_doubts + 1 if n_differ > len(apart) / (4 if is_half else 10) else 0
        if self._n_doubts >= _MOST_DOUBTS or (is_beyond_ties and (n_distinct > 2 or not is_half)):
            raise CramError(
                "policy: a row's probabilities depend on the other rows of its batch, or on a random draw: "
                f"{n_differ} of {len(apart)} rows changed when they were run apart from the rest. Checkpoints are run "
                "again on other batches, so keep any mean or scale in a buffer (batch norm needs "
                f"track_running_stats=True), and take a softmax over the last dimension. {_ADVICE}"
            )

    def _go_back(self, policy: nn.Module, then: Snapshot, now: Snapshot, device: torch.device, bar: float) -> None:
        if thawed := {name for name, mark in then.fingerprints.items() if now.fingerprints.get(name) != mark}:
            # Their earlier values are gone, so this is left to the next check.
            self._thawed |= thawed
            return
        with suppress(Exception), _holding(policy, then.weights):
            if not _count_differences(then.trial.run(policy, device), then.output, bar):
                return
        # Hooks may do more on loading than set tensors, so the way that `evaluate` takes has the last word.
        with suppress(Exception):
            twin = policy_calls.private_copy(policy, device)
            twin.load_state_dict(policy_calls.plain_state(policy) | then.weights)
            if not _count_differences(then.trial.run(twin, device), then.output, bar):
                return
        suspects = _changed(then.attributes, now.attributes) or "no attribute did, so look for a global or a closure"
        raise CramError(
            f"policy: it has state outside its state_dict. With the checkpoint of step {then.step + 1} put back, it "
            f"does not give that step's probabilities. What changed since: {suspects}. Keep whatever changes during "
            'the run in a buffer, as in self.register_buffer("epsilon", torch.tensor(0.1)), and start a new store. '
            f"{_ADVICE}"
        )


def _choose_rows(n_rows: int, state_bytes: int) -> Tensor:
    """The last ones, so that their places change too; and at least two, as `squeeze` treats one row differently."""
    if n_rows <= 2:
        return torch.tensor([n_rows - 1] * 2)
    count = math.ceil(n_rows / (6 if state_bytes > _LARGE_MODULE_BYTES else 2))
    return torch.arange(n_rows - min(max(count, 2), _MOST_ROWS), n_rows)


def _make_trial(batch: Mapping[str, Any], rows: Tensor, device: torch.device) -> Trial:
    taken = trees.take_rows(batch["contexts"], rows)
    contexts = trees.assemble(trees.describe(taken), iter(trees.leaves(taken).values()))
    available = batch["available"][rows] if "available" in batch else None
    return Trial(contexts, available, policy_calls.active_autocast(device))


def _run(policy: nn.Module, trial: Trial, device: torch.device) -> Tensor:
    try:
        return trial.run(policy, device)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        raise CramError(
            f"policy: it fails on {trees.count_rows(trial.contexts)} rows of this batch, given as `evaluate` will give "
            f"them ({type(error).__name__}: {error}). It must take any number of rows, and of a named tuple it may use "
            f"only the fields, since a store holds no classes. {_ADVICE}"
        ) from error


def _explain_randomness(policy: nn.Module, weights: dict[str, Tensor], attributes: dict[str, str]) -> CramError:
    changed = ", ".join(filter(None, [*_changed_buffers(policy, weights), _changed(attributes, _attributes(policy))]))
    if changed:
        return CramError(
            f"policy: calling it changes it ({changed}), so the same rows get other probabilities each time. Advance "
            f"a schedule where the policy learns, not in forward, and draw nothing at random there. {_ADVICE}"
        )
    active = [name for name, module in policy.named_modules() if name and module.training]
    culprit = f"{active[0]} stays in training mode" if active else "F.dropout needs training=self.training"
    return CramError(
        "policy: it is random in eval() mode: two calls on the same rows gave different probabilities. Return each "
        f"arm's chance of being chosen, not a draw ({culprit}); cramtorch.DropoutThompson does that for dropout. "
        f"{_ADVICE}"
    )


def _count_differences(first: Tensor, second: Tensor, tolerance: float) -> int:
    """The rows whose total variation distance is beyond it."""
    if first.shape != second.shape:
        return len(first)
    return int((~((first - second).abs().sum(-1) <= 2 * tolerance)).sum())


@contextmanager
def _holding(policy: nn.Module, weights: dict[str, Tensor]) -> Iterator[None]:
    """The module's own tensors point to other memory for a while, which autograd and optimisers do not notice."""
    state = policy_calls.plain_state(policy, keep_vars=True)
    own = [(state[name], state[name].data, weight) for name, weight in weights.items()]
    try:
        for tensor, data, weight in own:
            tensor.data = weight.to(data.device, copy=True)
        yield
    finally:
        for tensor, data, _ in own:
            tensor.data = data


def _changed_buffers(policy: nn.Module, weights: dict[str, Tensor]) -> dict[str, Tensor]:
    buffers = {policy_calls.plain_name(name): buffer for name, buffer in policy.named_buffers()}
    return {
        name: buffer
        for name, buffer in buffers.items()
        if name in weights and _fingerprint(buffer) != _fingerprint(weights[name])
    }


def _restore_buffers(policy: nn.Module, weights: dict[str, Tensor]) -> None:
    """A count of calls, say, should not count those of the check."""
    for name, buffer in _changed_buffers(policy, weights).items():
        buffer.data = weights[name].to(buffer.device, copy=True)


def _is_large_and_frozen(tensor: Tensor) -> bool:
    return isinstance(tensor, nn.Parameter) and not tensor.requires_grad and tensor.nbytes > _LARGE_TENSOR_BYTES


def _fingerprint(tensor: Tensor) -> bytes:
    return xxhash.xxh3_64_digest(raw_bytes(tensor.detach().cpu().contiguous()))


def _attributes(policy: nn.Module) -> dict[str, str]:
    """Only to name suspects with: numbers as they are, and arrays and containers by a digest."""
    found = {}
    for path, module in policy.named_modules():
        transient = {name: module._buffers.get(name) for name in module._non_persistent_buffers_set}
        for name, value in (vars(module) | transient).items():
            if name not in _OF_EVERY_MODULE and (text := _as_text(value)) is not None:
                found[policy_calls.plain_name(f"{path}.{name}".lstrip("."))] = text
    return found


def _as_text(value: Any, depth: int = 0) -> str | None:
    if isinstance(value, bool | int | float | str | np.generic | None):
        return f"{value:.6g}" if isinstance(value, float) else str(value)[:40]
    if isinstance(value, Tensor | np.ndarray):
        with suppress(Exception):
            flat = torch.as_tensor(value).detach().reshape(-1)
            return f"{flat.item():.6g}" if len(flat) == 1 else f"#{_fingerprint(flat[:: len(flat) // 4096 + 1]).hex()}"
    if isinstance(value, dict | list | tuple) and depth < 2:
        items = value.values() if isinstance(value, dict) else value
        texts = [_as_text(item, depth + 1) for item, _ in zip(items, range(64), strict=False)]
        return f"#{len(value)} {hash(tuple(texts))}"
    return _as_text(vars(value), 1) if depth == 0 and hasattr(value, "__dict__") and not callable(value) else None


def _changed(before: dict[str, str], after: dict[str, str]) -> str:
    pairs = {name: (before.get(name, "#"), text) for name, text in after.items() if before.get(name) != text}
    texts = [name if "#" in old + new else f"{name} from {old} to {new}" for name, (old, new) in pairs.items()]
    return ", ".join(sorted(texts, key=lambda text: " " not in text)[:5])
