"""The two ways in which Lightning delivers a row twice: it pads the processes' shares, and it restarts a loader."""

import copy
from collections.abc import Mapping
from itertools import chain, islice, repeat
from typing import Any

import xxhash
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DistributedSampler, IterableDataset, SequentialSampler

from cramtorch.errors import CramError
from cramtorch.store.step_file import raw_bytes


def count_fresh_rows(trainer: Trainer, batch_index: int, n_rows: int) -> int:
    """A DistributedSampler evens out the processes by ending some with a sample that another one had."""
    loader = trainer.train_dataloader
    batches, sampler = getattr(loader, "batch_sampler", None), _sampler(loader)
    if loader is None or not isinstance(sampler, DistributedSampler) or batch_index != len(loader) - 1:
        return n_rows
    n_samples: int = len(sampler.dataset)  # type: ignore[arg-type]
    if (sampler.num_samples - 1) * sampler.num_replicas + sampler.rank < n_samples:
        return n_rows
    if batches is None:
        # Each sample is a whole batch.
        return 0
    is_dropped = isinstance(batches, BatchSampler) and batches.drop_last and sampler.num_samples % batches.batch_size
    return n_rows if is_dropped else n_rows - 1


def digest(values: Any) -> str:
    """Of the tensors in a batch or a state."""
    hasher, waiting = xxhash.xxh3_64(), [values]
    while waiting:
        if isinstance(value := waiting.pop(), Tensor):
            if not nn.parameter.is_lazy(value):
                hasher.update(raw_bytes(value.detach().to_dense().cpu().contiguous()))
        elif isinstance(value, Mapping | list | tuple):
            waiting.extend(value.values() if isinstance(value, Mapping) else value)
    return hasher.hexdigest()


def is_between_epochs(trainer: Trainer) -> bool:
    progress: Any = trainer.fit_loop.epoch_loop.batch_progress
    n_done = progress.current.processed
    has_ended = n_done >= trainer.num_training_batches or (progress.is_last_batch and n_done == progress.current.ready)
    return has_ended or not n_done


def count_finished_batches(trainer: Trainer) -> int:
    """How far the epoch that was restored had got, if its loader starts again from the beginning; else 0."""
    loop: Any = trainer.fit_loop
    loaders = getattr(loop._combined_loader, "flattened", [])
    if not loop.restarting or is_between_epochs(trainer) or any(hasattr(each, "load_state_dict") for each in loaders):
        return 0
    return loop.epoch_loop.batch_progress.current.processed


def starts_as_before(trainer: Trainer, first_batch: str | None) -> bool:
    """Whether the restarted loader goes over the same rows in the same order, or else yields new rows.

    Args:
        first_batch: the digest of the batch that the interrupted epoch began with.

    Raises:
        CramError: if it does neither.
    """
    loader = trainer.train_dataloader
    sampler = _sampler(loader)
    if isinstance(sampler, SequentialSampler) or (isinstance(sampler, DistributedSampler) and not sampler.shuffle):
        return True
    if digest(_peek(trainer)) == first_batch:
        return True
    is_stream = sampler is None or isinstance(getattr(loader, "dataset", None), IterableDataset)
    if is_stream or getattr(sampler, "replacement", False):
        return False
    raise CramError(
        "resume: the checkpoint is from the middle of an epoch, and the loader has shuffled its rows anew, so some "
        "would be recorded twice. Nothing was recorded. Seed the loader as it was in the first run, as with "
        "DataLoader(generator=torch.Generator().manual_seed(0)), or use one that has state_dict and load_state_dict."
    )


def skip_batches(trainer: Trainer, n_batches: int) -> None:
    """Lightning goes on counting from the checkpoint, so its count stays as it is."""
    fetcher: Any = trainer.fit_loop._data_fetcher
    n_fetched = fetcher.fetched
    for _ in range(n_batches):
        next(fetcher, None)
    fetcher.fetched = n_fetched


def _sampler(loader: Any) -> Any:
    return getattr(getattr(loader, "batch_sampler", None), "sampler", getattr(loader, "sampler", None))


def _peek(trainer: Trainer) -> Any:
    """The next batch as a callback would get it."""
    fetcher: Any = trainer.fit_loop._data_fetcher
    if not (ahead := getattr(fetcher, "batches", [])[:1]):
        # Calling `iter` on this iterator would start it again.
        rest = map(next, repeat(fetcher.iterator))
        ahead = [*islice(rest, 1)]
        fetcher.iterator = chain(ahead, rest)
    if not ahead:
        return None
    # A copy, since the hooks may work in place and will see this batch again.
    batch = trainer.precision_plugin.convert_input(copy.deepcopy(ahead[0][0]))
    return trainer.strategy.batch_to_device(trainer.lightning_module._on_before_batch_transfer(batch))
