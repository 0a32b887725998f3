"""Run by test_streaming.py in a process of its own, with Ray held to loopback."""

import json
import os
import signal
import sys
from pathlib import Path

import torchbal as tb
from torchbal.data import ShardedLog
from torchbal.estimators import RayEngine
from torchbal.latent import FactorModel

folder, output = map(Path, sys.argv[1:])
driver = os.getpid()


def rule(frame):
    """The first worker to get here kills itself, in the middle of its piece."""
    if os.getpid() != driver and not (output / "killed").exists():
        (output / "killed").write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGKILL)
    return frame["x0"].gt(0).map({True: "b", False: "a"})


log = ShardedLog.open(folder, treatment="t", outcome="y", proxies="x*", sample_rows=3000)
result = {"driver": driver}
for name, engine in {"local": None, "ray": RayEngine()}.items():
    evaluator = tb.PolicyEvaluator(latent=FactorModel(1)).fit(log, engine=engine)
    first, second = evaluator.evaluate_all({"a": "a", "rule": rule}, weights_folder=output / "weights")
    result[name] = [(each.value, each.stderr) for each in (first, second, second - first)]

(folder / "part-3.parquet").write_bytes(b"no longer Parquet")
try:
    evaluator.evaluate("a")
except tb.DataError as error:
    result["error"] = str(error)
(output / "result.json").write_text(json.dumps(result))
