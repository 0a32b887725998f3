"""Repeated options, kills and lack of memory. Without proxies, a fit takes a moment."""

import os
import signal
from pathlib import Path
from threading import Event

import click
import numpy as np
import pyarrow as pa
import pytest
import torch
from click.testing import CliRunner

from tests.data.tables import make_table
from torchbal import PolicyEvaluator
from torchbal._internal.memory import check_memory
from torchbal.cli import main
from torchbal.errors import DataError, SolverError

ROLES = ["--treatment", "arm", "--outcome", "score", "--covariates", "item_1"]
OUTPUTS = ["--out", "out", "--save", "model"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchbal.report.write_report", lambda path, *arguments, **options: path.write_text("page"))
    make_table(80).to_parquet("log.parquet")


def run(*options, command="evaluate"):
    return CliRunner().invoke(main, [command, "log.parquet", *ROLES, *options])


@pytest.mark.parametrize("name", ["evaluate", "learn"])
def test_every_option_of_one_value_is_refused_twice(name):
    options = [each for each in main.get_command(None, name).params if isinstance(each, click.Option)]
    flags = [each.opts[0] for each in options if not (each.multiple or each.is_flag)]
    assert {"--cluster", "--seed", "--out", "--sheet"} <= set(flags)
    for flag in flags:
        result = CliRunner().invoke(main, [name, flag, "1", "log.parquet", f"{flag}=2"])
        assert (result.exit_code, f"{flag} takes one value, and is given 2 times" in result.stderr) == (2, True)


def test_lists_flags_and_the_arguments_of_hydra_may_repeat(monkeypatch):
    assert run("--covariates", "age", "--json", "--json", "--missing", "--outcome").exit_code == 0
    passed = []
    monkeypatch.setattr(main.get_command(None, "run"), "callback", lambda arguments: passed.extend(arguments))
    CliRunner().invoke(main, ["run", "--cfg", "job", "--cfg", "all"])
    assert passed == ["--cfg", "job", "--cfg", "all"]


def visible():
    """Each output with the number of its file on the disk, which tells one run's from another's."""
    files = [path for path in Path().rglob("*") if path.is_file() and path.name != "log.parquet"]
    return {(str(path), path.stat().st_ino) for path in files if ".torchbal-" not in str(path)}


@pytest.mark.parametrize(("first", "second"), [("memory", "memory"), ("local", "local"), ("local", "memory")])
def test_at_no_moment_do_new_outputs_lie_beside_old_ones(monkeypatch, first, second):
    assert run(*OUTPUTS, "--engine", first, "--also-outcome", "age").exit_code == 0
    old, moments, replace = visible(), [], os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), moments.append(visible())))
    assert run(*OUTPUTS, "--engine", second).exit_code == 0
    new = visible()
    assert (len(old), len(new), old & new, list(Path().rglob(".*"))) == (12, 12, set(), [])
    for files in moments:
        assert files <= old or files <= new
        assert files in (old, new) or "results.json" not in [Path(name).name for name, _ in files]


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_termination_leaves_the_earlier_outputs_and_nothing_hidden(monkeypatch):
    def terminate(self, path, rows):
        path.write_text("the table")
        assert callable(signal.getsignal(signal.SIGTERM))
        signal.raise_signal(signal.SIGTERM)

    run(*OUTPUTS)
    old, ours, before = visible(), Event(), signal.signal(signal.SIGTERM, signal.SIG_DFL)
    ours.set()
    monkeypatch.setattr("torchbal.cli.process._OURS", ours)
    monkeypatch.setattr(PolicyEvaluator, "save", terminate)
    status = run(*OUTPUTS, "--engine", "local").exit_code
    assert signal.signal(signal.SIGTERM, before) == signal.SIG_DFL
    assert (status, visible(), list(Path().rglob(".*"))) == (143, old, [])


def throw(error, cause=None):
    raise error from cause


@pytest.mark.parametrize("command", ["evaluate", "learn"])
@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (lambda: np.empty(2**58), 3, "memory ran out"),
        (lambda: torch.empty(2**58), 3, "memory ran out"),
        (lambda: pa.allocate_buffer(2**60), 3, "memory ran out"),
        (lambda: throw(torch.OutOfMemoryError("CUDA")), 3, "--device cpu"),
        (lambda: throw(DataError("damaged"), MemoryError()), 3, "memory ran out"),
        (lambda: check_memory(2**60, "It", "Halve it.", error=SolverError), 3, "Halve it."),
        (lambda: throw(DataError("has 'out of memory' in row 3")), 2, "row 3"),
        (lambda: throw(SolverError("unverified")), 1, "unverified"),
    ],
)
def test_lack_of_memory_has_a_status_of_its_own(monkeypatch, command, fault, status, message):
    monkeypatch.setattr("torchbal.cli.loading.read_table", lambda *arguments, **options: fault())
    result = run(command=command)
    assert (result.exit_code, len(result.stderr.splitlines()), message in result.stderr) == (status, 1, True)
