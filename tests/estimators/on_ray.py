"""Run by test_streaming.py in a process of its own. One start of Ray serves every check that needs one."""

import ipaddress
import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import torch

import torchbal as tb
from torchbal._internal.cluster import connect_to_ray
from torchbal.data import ShardedLog
from torchbal.estimators import RayEngine
from torchbal.estimators.fitting import engines
from torchbal.latent import FactorModel

folder, output = map(Path, sys.argv[1:])
driver = os.getpid()

# As for a user who has set nothing and has imported Ray already. The guard against metadata requests stays.
del os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"], os.environ["RAY_USAGE_STATS_ENABLED"], os.environ["RAY_ADDRESS"]
import ray  # noqa: E402

before = dict(os.environ), signal.getsignal(signal.SIGTERM)
connect_to_ray(num_gpus=1, log_to_driver=False)
assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before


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

listening = set()
for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
    with suppress(psutil.NoSuchProcess):
        assert not any(part.endswith("dashboard.py") for part in process.cmdline()), "it asks metadata addresses"
        listening |= {each.laddr.ip for each in process.net_connections() if each.status == psutil.CONN_LISTEN}
assert listening
assert all(ipaddress.ip_address(ip.removeprefix("::ffff:")).is_loopback for ip in listening), listening


def fatal(piece):
    with (output / "gpus").open("a") as file:
        print(len(ray.get_gpu_ids()), file=file)
    os.kill(os.getpid(), signal.SIGKILL)


(folder / "part-3.parquet").write_bytes(b"no longer Parquet")
try:
    evaluator.evaluate("a")
except tb.DataError as error:
    result["error"] = str(error)
(output / "result.json").write_text(json.dumps(result))

engines._MOST_ATTEMPTS = 2
with pytest.raises(tb.SolverError, match=r"died 2 times.*part-0\.parquet"):
    list(engines.engine_on(RayEngine(), torch.device("cuda")).map(fatal, log.pieces[:1]))
assert (output / "gpus").read_text().split() == ["1", "1"]
