"""The policy that an estimate is about, taken out of a store: as a module, or as a safetensors file."""

import copy
import json
import os
from collections.abc import Iterator, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.calling.default_device import on_host
from cramtorch.errors import CramError, StoreError, suggest
from cramtorch.estimators.registry import Target, recent_policies
from cramtorch.evaluation import run_metadata
from cramtorch.evaluation.from_store import architecture
from cramtorch.evaluation.settings import EvaluationSettings, resolve_device
from cramtorch.policies.functions import as_module
from cramtorch.policies.mixture import MixturePolicy
from cramtorch.reports.files import write_output
from cramtorch.store.reader import Store
from cramtorch.structured import trees
from cramtorch.validation.settings import known_keywords

Which = Literal["final", "mixture"] | int
_CHECKED_ROWS = 64


@known_keywords()
@on_host()
def load_policy(
    store: str | os.PathLike[str],
    policy: nn.Module | None = None,
    which: Which = "final",
    *,
    mixture_share: float | None = None,
    missing_rewards: Literal["prefix", "drop"] = "prefix",
    device: str | torch.device | None = None,
) -> nn.Module:
    """A policy that acted, in `eval()` mode. The module that you trained has learned once more since.

    Args:
        policy: the architecture, as for `evaluate`; it is copied, not changed.
        which: "final", the policy that the headline is about; an estimate's `policy_step`; or "mixture", which gives
            a `MixturePolicy`.
        mixture_share, missing_rewards: as they were given to `evaluate`, since they decide which policies it values.
        device: by default that of `policy`, or else the CPU.

    Raises:
        CramError: if a checkpoint that is needed was not saved, or `policy` does not give the logged probabilities.

    >>> cramtorch.load_policy("store", policy)(torch.randn(2, 4)).shape
    torch.Size([2, 3])
    >>> cramtorch.load_policy("store", policy, "mixture").policy_steps
    [6, 7, 8, 9]
    """
    opened, policy = Store(store, lazy=True), as_module(policy)
    target = _target(opened, which, mixture_share, missing_rewards)
    if device is None:
        state = [*policy.parameters(), *policy.buffers()] if isinstance(policy, nn.Module) else []
        place = state[0].device if state else torch.device("cpu")
    else:
        place = resolve_device(device)
    with torch.random.fork_rng([place] if place.type == "cuda" else []):
        members: list[nn.Module] = []
        for changed in _changes(opened, list(target)):
            members.append(_sibling(members[-1], changed) if members else architecture(opened, policy, place))
            members[-1].load_state_dict(changed, strict=False)
        _check_reproduces(opened, members[-1], max(target), place)
    return MixturePolicy(members, target).to(place).eval() if which == "mixture" else members[0]


@known_keywords()
@on_host()
def export_policy(
    store: str | os.PathLike[str],
    path: str | os.PathLike[str],
    which: Which = "final",
    *,
    mixture_share: float | None = None,
    missing_rewards: Literal["prefix", "drop"] = "prefix",
) -> list[int]:
    """Write what `load_policy` would load to the safetensors file `path`, and return its policy steps.

    One policy is a plain `state_dict`. A mixture has `mixture/steps` and `mixture/weights`; a tensor that all its
    policies share is under its own name, and any other under `<step>/<name>`.

    >>> import safetensors.torch
    >>> cramtorch.export_policy("store", "policy.safetensors")
    [9]
    >>> policy.load_state_dict(safetensors.torch.load_file("policy.safetensors"))
    <All keys matched successfully>
    """
    opened, path = Store(store, lazy=True), Path(path)
    if path.is_dir() or path.resolve().is_relative_to(opened.folder.resolve()):
        raise CramError(f"{path}: is a folder, or lies inside the store. Name a file elsewhere.")
    target = _target(opened, which, mixture_share, missing_rewards)
    steps = list(target)
    tensors, *later = _changes(opened, steps)
    if tensors.keys() <= {"acting"}:
        raise CramError(f"{opened.folder}: its policy has no weights to export, as when it was given as functions.")
    if which == "mixture":
        latest = {name: tensors.pop(name) for name in {name for changed in later for name in changed}}
        for step, changed in zip(steps, [{}, *later], strict=True):
            latest |= changed
            tensors |= {f"{step}/{name}": tensor for name, tensor in latest.items()}
        weights = torch.tensor([*target.values()], dtype=torch.float64)
        tensors |= {"mixture/steps": torch.tensor(steps), "mixture/weights": weights}
    metadata = {"format": "pt", "policy_steps": json.dumps(steps)}
    if opened.manifest.policy is not None:
        metadata["spec"] = json.dumps(opened.manifest.policy)
    if opened.autocast:
        metadata["autocast"] = opened.autocast
    # safetensors refuses tensors that share memory.
    data = safetensors.torch.save({name: each.contiguous().clone() for name, each in tensors.items()}, metadata)
    write_output(path, data)
    return steps


def _target(store: Store, which: Any, mixture_share: float | None, missing_rewards: str) -> Target:
    """The weight of each policy step that is asked for."""
    given = {"missing_rewards": missing_rewards} | ({} if mixture_share is None else {"mixture_share": mixture_share})
    settings = EvaluationSettings.read(run_metadata.remembered_settings(store.manifest.notes) | given)
    saved = store.saved_steps
    if not len(saved):
        raise StoreError(f"{store.folder}: holds no checkpoint, so there is no policy to load.")
    if isinstance(which, Integral) and not isinstance(which, bool):
        if (step := int(which)) not in saved:
            nearest = saved[np.abs(saved - float(step)).argmin()]
            raise CramError(
                f"which: policy step {step} has no checkpoint. Steps 0 to {store.n_steps - 1} acted, and the nearest "
                f"that was saved is {nearest}."
            )
        return {step: 1.0}
    if not isinstance(which, str) or which not in ("final", "mixture"):
        raise CramError(f"which: {which!r} is not known.{suggest(str(which), ['final', 'mixture'])} Or give a step.")
    sizes = _evaluated_sizes(store, settings.missing_rewards)
    if which == "final":
        return {int(max(saved[saved < len(sizes)], default=saved[0])): 1.0}
    target = recent_policies(sizes, settings.mixture_share)
    if lacking := sorted(target.keys() - {*saved.tolist()}):
        raise CramError(
            f"which: the mixture averages the policies of steps {min(target)} to {max(target)}, but {len(lacking)} of "
            f"these {len(target)} have no checkpoint, the first at step {lacking[0]}. They acted on "
            f"{sum(target[step] for step in lacking):.0%} of its rows, and its estimate would not hold without them. "
            "Take which='final', or record those steps with checkpoint_every=1."
        )
    return target


def _evaluated_sizes(store: Store, missing_rewards: str) -> np.ndarray:
    """The rows of each step that `evaluate` uses."""
    if store.n_steps < 2:
        raise StoreError(
            f"{store.folder}: holds {store.n_steps} finished steps, but cram needs 2 or more: a policy is judged on "
            "later batches. Record more steps."
        )
    missing_rows = np.flatnonzero(store.rewards.isnan().numpy())
    n_missing = np.diff(missing_rows.searchsorted(store.starts))
    if not len(missing_rows):
        return store.sizes
    first_step = int(n_missing.nonzero()[0][0])
    sizes = np.trim_zeros(store.sizes - n_missing, "b") if missing_rewards == "drop" else store.sizes[:first_step]
    if len(sizes) < 2:
        raise CramError(
            f"rewards: {len(missing_rows):,} rewards have not arrived, the first of them in step {first_step + 1}, "
            "which leaves fewer than 2 steps. Give them to Recorder.observe, or name a step with which=."
        )
    return sizes


def _changes(store: Store, steps: Sequence[int]) -> Iterator[dict[str, Tensor]]:
    """All tensors of the first step, and then those in which each step differs from the one before."""
    state = store.checkpoints(steps[:1])[1]
    yield dict(state)
    names = [name for name in state if name not in store.constant] if len(steps) > 1 else []
    for step in steps[1:]:
        loaded = store.checkpoints([step], names)[1]
        changed = {name: tensor for name, tensor in loaded.items() if not torch.equal(tensor, state[name])}
        state |= changed
        yield changed


def _sibling(module: nn.Module, changed: dict[str, Tensor]) -> nn.Module:
    """A copy that shares all parameters and buffers but those in `changed`."""
    state = module.state_dict(keep_vars=True)
    own = {state[name].untyped_storage().data_ptr() for name in changed}
    tensors = (*module.parameters(), *module.buffers())
    return copy.deepcopy(module, {id(each): each for each in tensors if each.untyped_storage().data_ptr() not in own})


@torch.no_grad()
def _check_reproduces(store: Store, module: nn.Module, step: int, device: torch.device) -> None:
    """A module of the right shapes may still be another policy, as with a temperature that is not in a buffer."""
    if store.chosen_only_steps[step]:
        return  # An imported model that never acted has nothing to reproduce.
    start = int(store.starts[step])
    wanted = slice(start, start + min(int(store.sizes[step]), _CHECKED_ROWS))
    available, logged = store.table("available", wanted), store.table("probabilities", wanted)
    assert logged is not None
    for rows, contexts, n_arms in store.contexts(wanted).pieces():
        mask = available[rows, :n_arms].to(device) if available is not None else None
        autocast = store.autocasts[step]
        with policy_calls.autocasting(device, autocast):
            output = policy_calls.call(module, trees.to_device(contexts, device), mask if store.is_masked else None)
        policy_calls.check_output("policy", output, rows.stop - rows.start, n_arms)
        gaps = policy_calls.restrict(output.float(), mask).cpu() - logged[rows, :n_arms]
        # Rounding may flip a tie on some rows, but not on most.
        if not gaps.abs().amax(-1).median() <= (5e-2 if autocast or output.element_size() == 2 else 6e-3):
            raise CramError(
                f"policy: with the checkpoint of policy step {step}, it does not give the probabilities that were "
                "logged. Pass the architecture that was recorded, built with the same arguments."
            )
