"""A second guard for tests and benchmarks that start Ray, in case that of torchbal._internal.cluster should break.

Ray asks cloud metadata addresses where it is running, even with usage statistics off, unless it finds
~/ray_bootstrap_config.yaml. It also serves on the machine's outward address unless told that it is no cluster.
It reads some of these settings when it is imported, so start it in a new process:

    with loopback_environment() as environment:
        subprocess.run([sys.executable, "script_that_uses_ray.py"], env=environment, check=True)
"""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def loopback_environment():
    """Yield this process's environment, changed so that `ray.init()` starts a private Ray on loopback."""
    # Not under pytest's tmp_path, which is too long for the paths of Ray's sockets.
    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as home:
        (Path(home) / "ray_bootstrap_config.yaml").write_text("{}\n")
        yield os.environ | {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_ADDRESS": "local",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
