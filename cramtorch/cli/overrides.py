"""The arguments of a command, made ready for Hydra."""

import re
from dataclasses import dataclass

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from cramtorch.errors import CramError

# These are text even where they look like a number or a list.
_PATH_KEYS = {"output_dir", "store", "path", "dataset.path", "log", "checkpoints", "hydra.run.dir", "hydra.sweep.dir"}
_FLAGS_WITH_VALUE = {"--cfg", "-c", "--package", "-p", "--config-dir", "-cd", "--config-name", "-cn", "--info", "-i"}


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


@dataclass(frozen=True)
class Arguments:
    """`values` holds the value of each key that is not swept."""

    flags: list[str]
    overrides: list[str]
    values: dict[str, object]

    @property
    def is_sweep(self) -> bool:
        return bool({"-m", "--multirun"} & {*self.flags})


def parse(arguments: list[str]) -> Arguments:
    """Quote what Hydra's grammar would refuse or misread, such as a path with brackets, commas or accents."""
    parsed, parser = Arguments([], [], {}), OverridesParser.create()
    given: list[str] = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        (parsed.flags if argument.startswith("-") or before in _FLAGS_WITH_VALUE else given).append(argument)
    for argument in given:
        key, equals, text = argument.partition("=")
        if not re.fullmatch(r"[+~]*[\w./@-]+", key, re.ASCII) or not (equals or key.startswith("~")):
            raise CramError(f"{argument!r} is not of the form key=value. See cramtorch --help.")
        try:
            override = parser.parse_override(argument)
            is_swept = override.is_sweep_override()
            is_text = (
                key in _PATH_KEYS and text[:1] not in "'\"" and text != "null" and not (is_swept and parsed.is_sweep)
            )
        except HydraException:
            is_text = True
        if is_text:
            override = parser.parse_override(argument := f"{key}={quoted(text)}")
        if not override.is_sweep_override():
            parsed.values[override.key_or_group] = override.value()
        elif not parsed.is_sweep:
            raise CramError(f"{key}: {text} is several values. Add -m to sweep over them, or write a list as [{text}].")
        parsed.overrides.append(argument)
    return parsed
