"""`cramtorch report`."""

from pathlib import Path
from typing import Any

from cramtorch.errors import CramError
from cramtorch.reports.html import write_report


def task(config: dict[str, Any], folder: Path, verbose: bool) -> None:
    if not config["path"]:
        raise CramError(
            "path: give the folder of a run, a study or a sweep, as in: cramtorch report path=outputs/first"
        )
    print(f"Report: {write_report(Path(config['path']).expanduser(), folder / 'report.html')}")
