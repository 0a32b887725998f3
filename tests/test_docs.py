"""Runs the examples of the README, the manual and the docstrings, and checks that every argument is explained."""

import doctest
import importlib
import inspect
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner

from scripts.demo import simulate
from torchbal.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = [
    "",
    ".balance",
    ".data",
    ".estimators",
    ".estimators.methods",
    ".latent",
    ".lightning",
    ".report",
    ".scenarios",
    ".testing",
]
MODULES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "torchbal").rglob("*.py")
    if ">>>" in path.read_text(encoding="utf-8")
)
# These install, run this suite, or need a study that is not ours to ship.
NOT_RUN = ("scripts/", "pip ", "WSCdata", "wsc.csv", "TORCHBAL_TWINS")
# tests/experiments runs sweeps, whose processes take long to start.
NOT_RUN += ("launcher=joblib",)
SMALLER = ["replicates=1", "sizes=[200]", "workers=1"]


def blocks(page):
    return re.findall(r"^```(python|sh|yaml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_command(line):
    words = shlex.split(line, comments=True)
    if words[0] != "torchbal":
        subprocess.run(line, shell=True, check=True)
        return
    if words[1] == "train":
        words += ["trainer.max_epochs=2"]
    elif words[1] == "run" and "data.path" in line:
        words += ["methods=[evaluator,peer/least_squares]"]
    elif words[1] == "run":
        words += SMALLER + ["methods=[optz]", "scenarios=[step]"] * ("experiment=paper" in words)
    result = CliRunner().invoke(main, words[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # so that the path is restored
    Path("outputs/demo").mkdir(parents=True)
    simulate(np.random.default_rng(0)).to_csv("outputs/demo/log.csv", index=False)
    names = {}
    for language, code in blocks(page):
        if file := re.match(r"# (mine/\S+)", code):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        else:
            assert language == "sh", "A YAML example starts with the name of its file."
            for line in code.replace("\\\n", " ").splitlines():
                if not any(part in line for part in NOT_RUN):
                    run_command(line)


@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_the_docstrings_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        result = doctest.testmod(importlib.import_module(name))
    assert result.attempted
    assert not result.failed


def test_the_readmes_links_lead_somewhere():
    """The site's build checks those of the manual."""
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", PAGES[0].read_text(encoding="utf-8")):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor


def public():
    for package in map(importlib.import_module, ("torchbal" + name for name in PACKAGES)):
        for name in package.__all__:
            member = getattr(package, name)
            if inspect.isfunction(member) or (inspect.isclass(member) and not issubclass(member, Exception)):
                yield name, member, member.__doc__
                for own, value in vars(member).items():
                    if own[0] != "_" and own != "extra_repr" and inspect.isfunction(getattr(value, "__func__", value)):
                        yield f"{name}.{own}", getattr(member, own), inspect.getdoc(getattr(member, own))


def test_every_public_argument_is_explained():
    unexplained = {}
    for name, member, text in public():
        if name.endswith(".forward"):  # A module's class says what it maps.
            continue
        arguments = [each for each in inspect.signature(member).parameters if each not in ("self", "args", "kwargs")]
        listed = re.findall(r"^\s+([\w, ]+):", text or "", re.MULTILINE) + re.findall(r"`(\w+)[`=]", text or "")
        missing = {each for each in arguments if each[0] != "_"} - set(", ".join(listed).split(", "))
        if missing or not text:
            unexplained[name] = missing
    assert not unexplained
