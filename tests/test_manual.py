"""Every command and code block of the README and the tutorial, run as a reader would, and every link of the manual."""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path

import pytest
import safetensors.torch
import torch
import yaml

import cramtorch
from cramtorch.cli.main import main

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
README = (ROOT / "README.md").read_text(encoding="utf-8")
TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")


def blocks(language, page=README):
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.MULTILINE | re.DOTALL)


def wording(output):
    """Without the digits, which may differ on another processor."""
    return " ".join(re.sub(r"\d", "0", output).split())


def make(target, *arguments, **options):
    """With this environment in place of the one that the Makefile would set up."""
    installed = ["-o", ".venv/.installed", "-o", ".venv/.installed-dev", f"BIN={BIN}"]
    command = ["make", "-f", ROOT / "Makefile", *installed, target, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=300, **options).stdout


def runs_served(arguments):
    command = [BIN / "tensorboard", *arguments, "--host", "127.0.0.1", "--port", "0", "--reload_task", "blocking"]
    with subprocess.Popen(
        [*command, "--reload_interval", "0", "--load_fast", "false"], stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            address = next(found[0] for line in server.stderr if (found := re.search(r"http://127.0.0.1:\d+/", line)))
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return json.load(direct.open(f"{address}data/runs", timeout=60))
        finally:
            server.kill()


def test_every_command_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = [shlex.split(line, comments=True) for block in blocks("bash") for line in block.splitlines()]
    assert len(commands) > 4
    for program, *arguments in commands:
        if program == "cramtorch":
            assert main(arguments) == 0
        elif [program, *arguments] == ["make", "run"]:
            assert wording(blocks("text")[0]) in wording(make("run", "ARGS="))
        elif [program, *arguments] == ["make", "test"]:
            outside_pytest = {key: value for key, value in os.environ.items() if not key.startswith("PYTEST")}
            assert " passed" in make(
                "test", "ARGS=-n 0 tests/estimators/test_splitting.py", cwd=ROOT, env=outside_pytest
            )
        else:
            assert [program, *arguments] == ["source", ".venv/bin/activate"]


def test_the_python_example_gives_an_estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("python"):
        exec(block, names)
    assert names["result"].headline.ci_low > 0.7


def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("python", TUTORIAL):
        exec(block, names)
    printed = wording(capsys.readouterr().out)
    assert all(wording(block.removesuffix("...\n")) in printed for block in blocks("text", TUTORIAL))
    headline = names["result"].headline
    assert abs(headline.value - names["truth"]) < 4 * headline.std_error < 0.1
    assert names["comparison"].contenders == ["careful"]
    assert Path("careful", "report.html").exists()
    (exported := names["make_policy"](0.5)).load_state_dict(safetensors.torch.load_file("policy.safetensors"))
    assert torch.equal(exported(names["visitors"]), names["final"](names["visitors"]))
    (command,) = blocks("bash", TUTORIAL)
    assert {"careful", "bold"} <= set(runs_served(shlex.split(command)[1:]))


def test_the_reference_holds_every_public_name():
    listed = re.findall(r"^::: cramtorch\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    assert sorted(listed) == cramtorch.__all__


def test_the_citation_and_the_changelog_are_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.MULTILINE)[1] == version


@pytest.mark.parametrize("page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings]
