"""Time the torchbal command as a user runs it: a whole process, from start to exit."""

import json
import os
import subprocess
import sys
import time
from typing import Any, NamedTuple


class Run(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str

    @property
    def results(self) -> dict[str, Any]:
        return json.loads(self.output)


# The kernel counts a parent's peak memory towards its child's, so a small process stands in between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def torchbal(*arguments: str | os.PathLike[str], environment: dict[str, str] | None = None) -> Run:
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "torchbal.cli", *map(str, arguments)]
    start = time.perf_counter()
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=environment).stdout
    seconds = time.perf_counter() - start
    output, _, peak = output.rstrip().rpartition("\n")
    return Run(seconds, int(peak) * (1 if sys.platform == "darwin" else 1024), output)
