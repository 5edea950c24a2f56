"""`rewards.jsonl`: a line for each delivery of rewards to a step that was written without them."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

from cramtorch.errors import StoreError
from cramtorch.store.layout import JOURNAL, Manifest, digest, read_file


@dataclass(frozen=True)
class Delivery:
    """Rewards for some rows (from 0) of a step (from 1)."""

    step: int
    rows: list[int]
    rewards: list[float]

    def encode(self, seed: int) -> bytes:
        return json.dumps({**vars(self), "checksum": digest(vars(self), seed)}).encode() + b"\n"

    def is_well_formed(self) -> bool:
        return (
            all(type(number) is int and number >= 0 for number in [self.step - 1, *self.rows])
            and all(type(reward) is float and math.isfinite(reward) for reward in self.rewards)
            and len(self.rows) == len(self.rewards)
        )


def read_journal(folder: Path, manifest: Manifest) -> tuple[list[Delivery], int]:
    """The deliveries, and the bytes that they take. A last line without its newline was never finished."""
    try:
        data = read_file(folder, JOURNAL)
    except FileNotFoundError:
        data = b""
    *lines, unfinished = data.split(b"\n")
    deliveries = []
    for number, line in enumerate(lines):
        try:
            content = json.loads(line)
            intact = content.pop("checksum") == digest(content, manifest.identity + number)
            deliveries.append(Delivery(**content))
            intact &= deliveries[-1].is_well_formed()
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            intact = False
        if not intact:
            raise StoreError(
                f"{folder}: line {number + 1} of {JOURNAL} is damaged or was altered. Restore it from a copy."
            )
    if len(deliveries) < manifest.n_reward_entries:
        raise StoreError(
            f"{folder}: {JOURNAL} was cut short: it has {len(deliveries)} of its {manifest.n_reward_entries} lines. "
            "Restore it from a copy."
        )
    return deliveries, len(data) - len(unfinished)
