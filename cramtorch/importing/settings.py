"""The settings of `import_log` that say what a log's columns and checkpoints mean."""

from typing import ClassVar, Literal

from cramtorch.tables.settings import ColumnKey, ColumnKeys
from cramtorch.validation.settings import Settings, setting


class ImportSettings(Settings):
    """`import_log` describes each. None means "find out from the log"."""

    name: ClassVar[str] = "import_log"

    action: ColumnKey | None = None
    reward: ColumnKey | None = None
    cost: ColumnKey | None = None
    step: ColumnKey | None = None
    propensity: ColumnKey | None = None
    log_propensity: ColumnKey | None = None
    available: ColumnKeys = ()
    ignore: ColumnKeys = ()
    batch_size: int | None = setting(None, ge=1)
    arms: ColumnKeys = ()
    first_arm: int | None = setting(None, ge=0)
    saved: Literal["before", "after"] | None = None
    max_steps: int = setting(1_000_000, ge=1)
