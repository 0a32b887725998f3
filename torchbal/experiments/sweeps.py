"""Gathering the jobs of a sweep."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig


class GatherSweep(Callback):
    """Writes the results and summaries of all jobs as one file each, with the job's folder in the column `job`."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        import pandas as pd

        from torchbal.data.files.writing import write_atomically

        folder = Path(config.hydra.sweep.dir)
        jobs = sorted((path.parent for path in folder.glob("*/summary.csv")), key=lambda job: (len(job.name), job.name))
        for name in ("results.csv", "summary.csv") if jobs else ():
            # As text, so that no digit changes on the way.
            tables = [pd.read_csv(job / name, dtype=str, keep_default_na=False).assign(job=job.name) for job in jobs]
            write_atomically(folder / name, pd.concat(tables).to_csv(index=False, lineterminator="\r\n"))
