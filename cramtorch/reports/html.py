"""One self-contained page for a run, a study or a sweep."""

from html import escape
from pathlib import Path

from cramtorch.findings import Findings
from cramtorch.reports import tables
from cramtorch.reports.records import write_atomically


def notebook_html(findings: Findings) -> str:
    return f"<pre>{escape(str(tables.estimates_table(findings)))}</pre>"


def write_report(folder: str | Path, output: str | Path | None = None) -> Path:
    return write_atomically(Path(output or Path(folder) / "report.html"), b"<!doctype html>")
