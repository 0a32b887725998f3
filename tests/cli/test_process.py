"""The command ends its own process at once, and leaves that of any other program alone."""

import gc
import subprocess
import sys

import pytest

from torchbal._internal.imports import collector_paused


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)


def test_the_command_keeps_its_output_and_its_status():
    done, refused = python("-m", "torchbal.cli", "evaluate", "--help"), python("-m", "torchbal.cli", "evaluate", "--no")
    assert (done.returncode, refused.returncode) == (0, 2)
    assert done.stdout.rstrip().endswith("Show this message and exit.")
    assert "--no" in refused.stderr


def test_a_program_that_calls_the_command_keeps_its_exit_handlers_and_its_status(tmp_path):
    (tmp_path / "program.py").write_text(
        "import atexit, contextlib\n"
        "from torchbal.cli import main\n"
        "atexit.register(print, 'tidied')\n"
        "with contextlib.suppress(SystemExit): main()\n"
        "raise SystemExit(3)"
    )
    result = python(tmp_path / "program.py", "--version")
    assert (result.returncode, result.stdout.split()[-1]) == (3, "tidied")


@pytest.mark.parametrize("frozen", [False, True])
def test_a_paused_collector_comes_back_as_it_was(frozen):
    try:
        if frozen:
            gc.freeze()
        with collector_paused():
            kept = [[] for _ in range(60_000)]
            assert not gc.isenabled()
        assert (gc.isenabled(), gc.get_freeze_count() > len(kept)) == (True, frozen)
    finally:
        gc.unfreeze()
