"""`cramtorch export`."""

from pathlib import Path
from typing import Any

from cramtorch.api.deploying import export_policy
from cramtorch.errors import CramError
from cramtorch.reports.wording import printable


def task(config: dict[str, Any], folder: Path, verbose: bool) -> None:
    if not config["store"]:
        raise CramError("store: give a policy store's folder, as in: cramtorch export store=outputs/first/store")
    which = config["which"]
    name = "mixture" if which == "mixture" else f"policy_{which}" if isinstance(which, int) else "policy"
    path = folder / f"{name}.safetensors"
    steps = export_policy(Path(config["store"]).expanduser(), path, which, **config["evaluation"])
    what = f"The mixture of policy steps {steps[0]} to {steps[-1]}" if which == "mixture" else f"Policy step {steps[0]}"
    print(f"{what}: {printable(path)}")
