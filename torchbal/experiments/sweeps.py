"""What happens before and after the jobs of a sweep, and what each job hands to the sweeper."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf, open_dict, read_write

from torchbal._internal.cluster import connect_to_ray
from torchbal.errors import DataError

_RAY_LAUNCHER = "hydra_plugins.hydra_ray_launcher.ray_launcher.RayLauncher"


class SweepStopped(BaseException):
    """Carries its cause past Hydra, which would make a warning of a callback's `Exception` and go on."""


Metric = float | list[float] | None
"""What a job returns to Hydra's sweeper."""


def metric_names(config: Any, known: Sequence[str]) -> list[str]:
    """The names under the key `metric`, checked. A sweeper that searches needs at least one."""
    given = config.get("metric")
    names = [] if given is None else list(given) if isinstance(given, list | ListConfig) else [given]
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"There is no metric {unknown[0]!r}. Choose from {', '.join(known)}.")
    if not names and HydraConfig.get().mode == RunMode.MULTIRUN and _searches(HydraConfig.get().sweeper):
        raise DataError(f"This sweeper needs a figure to optimize. Set metric to one of {', '.join(known)}.")
    return names


def _searches(sweeper: Any) -> bool:
    return any(name in sweeper["_target_"] for name in ("optuna", "nevergrad", "ax_sweeper"))


def metric_of(settings: Mapping[str, Any], figures: Mapping[str, Any]) -> Metric:
    """The figure that the key `metric` names, or a list of them if it is a list."""
    if (given := settings.get("metric")) is None:
        return None
    names = given if isinstance(given, list) else [given]
    if absent := [name for name in names if math.isnan(figures.get(name, math.nan))]:
        raise DataError(f"This job has no value for the metric {absent[0]}. Its results are saved. Choose another.")
    values = [float(figures[name]) for name in names]
    return values if isinstance(given, list) else values[0]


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
    typed = [str(text).lstrip("+") for text in OmegaConf.to_container(config.hydra.overrides.task) or ()]
    devices = [config.device, *(text for text in typed if text.startswith("device="))]
    lists = [str(config.get("devices")), *(text for text in typed if text.startswith("devices="))]
    counts = [each.count("cuda") for text in lists for each in text.split("]")]
    if gpus := max(int(any("cuda" in str(device) for device in devices)), *counts):
        with read_write(settings), open_dict(settings):
            settings.remote.setdefault("num_gpus", gpus)
    options: Any = OmegaConf.to_container(settings.init, resolve=True)
    connect_to_ray(**options, gpus_needed=bool(settings.remote.get("num_gpus")))
