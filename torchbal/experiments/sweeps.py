"""What happens before and after the jobs of a sweep."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from torchbal._internal.cluster import connect_to_ray

_RAY_LAUNCHER = "hydra_plugins.hydra_ray_launcher.ray_launcher.RayLauncher"


class SweepStopped(BaseException):
    """Carries its cause past Hydra, which would make a warning of a callback's `Exception` and go on."""


class GatherSweep(Callback):
    """Writes the results and summaries of all jobs as one file each, with the job's folder in the column `job`.

    Before the jobs, it connects to Ray if the launcher needs that, since the launcher would start a public one.
    """

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            if config.hydra.launcher.get("_target_") == _RAY_LAUNCHER:
                _prepare_ray(config)
        except Exception as error:
            raise SweepStopped from error

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        import pandas as pd

        from torchbal.data.files.writing import write_atomically

        folder = Path(config.hydra.sweep.dir)
        jobs = sorted((path.parent for path in folder.glob("*/summary.csv")), key=lambda job: (len(job.name), job.name))
        for name in ("results.csv", "summary.csv") if jobs else ():
            # As text, so that no digit changes on the way.
            tables = [pd.read_csv(job / name, dtype=str, keep_default_na=False).assign(job=job.name) for job in jobs]
            write_atomically(folder / name, pd.concat(tables).to_csv(index=False, lineterminator="\r\n"))


class RankSweep(GatherSweep):
    """Writes and prints the jobs of `torchbal train`, from the highest held-out likelihood down."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        import pandas as pd

        from torchbal.data.files.writing import write_csv
        from torchbal.data.labels import escaped

        folder, score = Path(config.hydra.sweep.dir), "held_out_likelihood"
        if tables := [pd.read_csv(path).assign(job=path.parent.name) for path in sorted(folder.glob("*/summary.csv"))]:
            table = pd.concat(tables).sort_values(score, ascending=False, kind="stable", ignore_index=True)
            typed = [set(str(text).split(" | ")) for text in table["overrides"]]
            swept = [" ".join(sorted(own - set.intersection(*typed))) for own in typed]
            table = table.assign(rank=table.index + 1, overrides=swept)
            table = table[["rank", "job", *table.columns.drop(["rank", "job"])]]
            write_csv(folder / "summary.csv", table)
            shown = table.drop(columns=["question", "low", "high", "warnings"]).to_string(
                index=False, float_format="{:.4g}".format
            )
            print("", *map(escaped, shown.split("\n")), f"The ranking is in {folder / 'summary.csv'}", sep="\n")


def _prepare_ray(config: DictConfig) -> None:
    settings = config.hydra.launcher.ray
    # A sweep over devices is still text here.
    typed = [text.lstrip("+") for text in config.hydra.overrides.task]
    devices = [config.device, *(text for text in typed if text.startswith("device="))]
    lists = [str(config.get("devices")), *(text for text in typed if text.startswith("devices="))]
    counts = [each.count("cuda") for text in lists for each in text.split("]")]
    if gpus := max(int(any("cuda" in str(device) for device in devices)), *counts):
        with read_write(settings), open_dict(settings):
            settings.remote.setdefault("num_gpus", gpus)
    options: Any = OmegaConf.to_container(settings.init, resolve=True)
    connect_to_ray(**options, gpus_needed=bool(settings.remote.get("num_gpus")))
