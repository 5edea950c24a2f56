import io
import os
import sys
from dataclasses import replace

import pytest

from cramtorch.datasets.base import DatasetSummary
from cramtorch.reports import terminal
from cramtorch.reports.files import write_findings
from cramtorch.reports.wording import number_format
from tests.reports.examples import ODD_NAMES, example_findings, example_study, write_example_sweep


@pytest.fixture
def printed(capsys, monkeypatch):
    """The lines printed so far on 80 columns, with runs of spaces closed up."""
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    return lambda: [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_the_headline_leads_with_the_published_estimator_beside_it(printed):
    findings = example_findings()
    terminal.show_findings(replace(findings, estimates=dict(reversed(findings.estimates.items()))))
    lines = printed()
    first = lines.index("cram_stable 0.712 [0.652, 0.772] 0.700 29")
    assert lines[first + 1] == "cram 0.900 [-0.300, 2.100] 0.700 29"
    assert lines[first + 2] == "split_80_capped 0.640 [0.540, 0.740] 0.650 24"
    assert "measured, not proved" in lines[first + 3]
    assert "lift over uniform 0.500 [-0.700, 1.700] 29" in lines
    assert "Verdict on the published cram: unstable" in lines


def test_an_unknown_truth_has_no_column(printed):
    terminal.show_findings(example_findings(truth=None))
    assert "true value" not in " ".join(printed())


def test_names_are_neither_markup_nor_terminal_escapes(printed):
    terminal.show_dataset(DatasetSummary("[red]a.csv", 9, 2, 5, ODD_NAMES, ":smile:", ("Left out [/b]\x07.",)))
    text = " ".join(printed())
    for shown in ("[red]a.csv", "[bold]x[/]", r"猫\x1b[2J", ":smile:", r"Left out [/b]\x07."):
        assert shown in text
    assert "\x1b" not in text


def test_thousands_of_arms_are_counted_and_not_listed(printed):
    terminal.show_dataset(DatasetSummary("shop", None, 1, 5000, tuple(map(str, range(5000)))))
    expected = "shop: simulated, 1 feature, 5,000 arms (0, 1, 2, 3, 4, 5, 6, 7, 8, 9 and 4,990 more)"
    assert " ".join(printed()) == expected


def test_a_study_fits_one_line_an_estimator(printed):
    terminal.show_study(example_study())
    assert "split_80_capped 0.001 ±0.004 0.052 ±0.003 95.0% ±1.5 0.051 0.480" in printed()


def test_a_sweep_shows_finished_and_failed_jobs(tmp_path, printed):
    terminal.show_sweep(write_example_sweep(tmp_path, name="[/]"))
    lines = printed()
    assert lines[1].startswith("2 of 3 jobs finished. The highest cram_stable is 0.750 ([/], seed=1")
    assert "linear_greedy, seed=0 0.500 ±0.060 0.900 ±1.200 0.700 unstable" in lines
    assert lines[-3:] == ["Failed: 2_third", "[/]: out of memory", ""]


def test_jobs_on_different_datasets_are_not_ranked(tmp_path, printed):
    write_findings(example_findings(name="other"), write_example_sweep(tmp_path) / "0_first")
    terminal.show_sweep(tmp_path)
    assert printed()[1] == "2 of 3 jobs finished."


def test_a_stream_without_unicode_still_gets_the_table(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    terminal.show_study(example_study())
    terminal.show_findings(example_findings(arm_names=("猫",)))
    assert b"+-0.002" in stream.buffer.getvalue()
    assert rb"\u732b" in stream.buffer.getvalue()


def test_a_reader_that_stops_early_does_not_end_the_program(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        terminal.show_findings(example_findings())
        print("Later output goes nowhere, and raises nothing.", flush=True)


@pytest.mark.parametrize(("is_terminal", "enabled"), [(True, True), (True, False), (False, True)])
def test_progress_is_drawn_only_on_a_terminal(monkeypatch, capsys, is_terminal, enabled):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with terminal.progress("[learning]", 7, enabled) as advance:
        advance()
        advance(4)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("[learning]" in err and "5/7" in err) if is_terminal and enabled else err == ""


@pytest.mark.parametrize(
    ("error", "value", "text"),
    [(0.03, 0.71234, "0.712"), (250, 12345.6, "12,346"), (2e-5, 0.0012345678, "0.001235"), (0, -1e-9, "0.000")],
)
def test_digits_follow_the_standard_error(error, value, text):
    assert number_format([error])(value) == text
