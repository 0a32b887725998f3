import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import torchbal as tb
from tests.logs import confounded
from torchbal import roles


@pytest.mark.parametrize("function", [tb.LoggedData.from_frame, tb.LoggedData.from_arrays, tb.data.ShardedLog.open])
def test_every_way_to_make_a_log_takes_every_role(function):
    assert set(roles.ROLES) < set(inspect.signature(function).parameters)


def test_a_misspelt_or_absent_role_is_named():
    with pytest.raises(TypeError, match=r"'wieghts'\. Did you mean 'weights'"):
        tb.LoggedData.from_frame(confounded(20), treatment="t", outcome="y", wieghts="e")
    with pytest.raises(TypeError, match="'outcome'"):
        tb.LoggedData.from_frame(confounded(20), treatment="t")


def test_one_declaration_gives_a_role_its_argument_flag_and_saved_field():
    script = """
import pandas as pd
from torchbal import roles
mood = roles.Role("choice", "A new one.", default="dim", choices=("dim", "fine"))
roles.ROLES["mood"] = roles.SETTINGS["mood"] = mood
import torchbal as tb
from torchbal.cli.evaluate import command
assert ["--mood"] in [each.opts for each in command.params]
assert "mood: A new one." in tb.LoggedData.from_frame.__doc__
frame = pd.DataFrame({"t": [0, 1, 0, 1], "y": [1, 2, 3, 5]})
schema = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", mood="fine").schema
assert schema.to_json()["mood"] == "fine" and tb.data.Schema.from_json(schema.to_json()) == schema
tb.LoggedData.from_frame(frame, treatment="t", outcome="y", mood="odd")
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert run.stderr.endswith("DataError: mood is 'odd'. Choose 'dim' or 'fine'.\n")
