"""From results to a row per cell, and from cells to a verdict against the paper's tables."""

from importlib.resources import files

import numpy as np
import pandas as pd

CELL = ["scenario", "n", "method", "gamma"]
METRICS = (
    *("error", "rmse", "bias", "sd", "coverage", "interval_score", "mean_stderr"),
    *("warned", "repaired", "failures", "seconds"),
)
"""The columns of a summary that a run can hand to a sweeper."""
REPAIR = "Repair: "
"""Starts each repair that is listed after a result's warnings."""
NOT_APPLICABLE = "Not applicable: "
"""Starts the `failure` of a method that cannot answer a scenario's question, or honour its roles."""
RMSE = "RMSE"
BALANCING_METHODS = ("optz", "simplex_optz", "optx")


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """Return each cell's errors over the replicates that gave an estimate, and the count of those that failed.

    `error` is in the scenario's `metric`: the RMSE of a value, or else the mean of the replicates' own errors.
    """
    skipped = results["failure"].str.startswith(NOT_APPLICABLE)
    failed, named = (results["failure"] != "") & ~skipped, results.get("metric", pd.Series("", results.index))
    metric = named.groupby(results["scenario"]).transform("max").replace("", RMSE)
    scored = (results["estimate"] - results["truth"]).mask(failed)
    error = scored.where(metric == RMSE)
    results = results.assign(metric=metric, scored=scored, applicable=~skipped)
    covered = results["truth"].between(results["low"], results["high"]).astype(float)
    covered = covered.where(results["low"].notna() & results["truth"].notna())
    results = results.assign(repaired=results["warnings"].str.contains(REPAIR) if "warnings" in results else False)
    misses = (results["low"] - results["truth"]).clip(lower=0) + (results["truth"] - results["high"]).clip(lower=0)
    # Gneiting and Raftery's score of a 95% interval: its width, plus 40 times the distance by which it misses.
    results = results.assign(score=results["high"] - results["low"] + 40 * misses, stderr=results.get("stderr", np.nan))
    cells = results.assign(error=error, square=error**2, covered=covered, failed=failed).groupby(CELL, dropna=False)
    rmse = cells["square"].mean() ** 0.5
    columns = {
        "rmse": rmse,
        # The delta method: the root of a mean has that mean's standard error, divided by twice the root.
        "rmse_se": cells["square"].sem() / (2 * rmse.clip(lower=1e-300)),
        "bias": cells["error"].mean(),
        "sd": cells["error"].std(),
        "coverage": cells["covered"].mean(),
        "warned": cells["warned"].mean(),
        "repaired": cells["repaired"].mean(),
        "failures": cells["failed"].sum(),
        "replicates": cells.size(),
        "seconds": cells["seconds"].mean(),
        "mean_stderr": cells["stderr"].mean(),
        "interval_score": cells["score"].mean(),
    }
    is_value = (metrics := cells["metric"].first()) == RMSE
    columns |= {
        "metric": metrics,
        "error": rmse.where(is_value, cells["scored"].mean()),
        "error_se": columns["rmse_se"].where(is_value, cells["scored"].sem()),
        "applicable": cells["applicable"].any(),
    }
    return pd.DataFrame(columns).reset_index()


def side_by_side(results: pd.DataFrame) -> pd.DataFrame:
    """For a user's table: the summary, after each method's estimate and interval, which are means over the seeds."""
    means = results.groupby(CELL, dropna=False)[["estimate", "stderr", "low", "high", "truth"]].mean().reset_index()
    return means.merge(summarize(results), on=CELL)


def paper_tables() -> pd.DataFrame:
    """Return the 368 cells that Bennett and Kallus published in the appendix of their NeurIPS 2019 paper."""
    with (files("torchbal.experiments") / "paper_tables.csv").open("rb") as file:
        return pd.read_csv(file)


def compare(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the cells that the paper has too, with its figures and two verdicts.

    A cell `agrees` when the RMSEs differ by at most 3 combined standard errors plus the paper's rounding.
    It is `close` when it agrees or is within 25% of the paper's.
    """
    paper = paper_tables().set_index(CELL).add_prefix("paper_").reset_index()
    cells = summary[[*CELL, "rmse", "rmse_se", "bias", "sd"]].merge(paper, on=CELL)
    gap = (cells["rmse"] - cells["paper_rmse"]).abs()
    rounding = np.where(cells["paper_rmse"] >= 1, 0.05, 0.005)
    tolerance = 3 * np.hypot(cells["rmse_se"], cells["paper_rmse_se"]) + rounding
    agrees = gap <= tolerance
    return cells.assign(tolerance=tolerance, agrees=agrees, close=agrees | (gap <= 0.25 * cells["paper_rmse"]))


def verdict(comparison: pd.DataFrame) -> list[str]:
    """Say how many cells match the paper, and name each that does not."""
    strict = comparison["method"].isin(BALANCING_METHODS)
    matches = comparison["agrees"].where(strict, comparison["close"])
    groups = {
        "optz, simplex_optz and optx cells agree with the paper": matches[strict],
        "other cells agree with the paper or are within 25% of it": matches[~strict],
    }
    lines = [f"{own.sum()} of {len(own)} {text} ({own.mean():.0%})." for text, own in groups.items() if len(own)]
    return lines + [
        f"Differs: {cell['scenario']}, n = {cell['n']}, {label(cell['method'], cell['gamma'])}: "
        f"RMSE {cell['rmse']:.3f} ± {cell['rmse_se']:.3f}, and the paper has {cell['paper_rmse']:g}."
        for cell in comparison[~matches].to_dict("records")
    ]


def label(method: str, gamma: float) -> str:
    return method if np.isnan(gamma) else f"{method} γ={gamma:g}"


def with_errors(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary that has no column `metric` is about values, whose error is the RMSE."""
    if "metric" in summary:
        return summary
    return summary.assign(metric=RMSE, error=summary["rmse"], error_se=summary["rmse_se"], applicable=True)


def has_overview(summary: pd.DataFrame) -> bool:
    """Whether a run compares several methods on several scenarios."""
    return summary["scenario"].nunique() > 1 and summary["method"].nunique() > 1


def largest(summary: pd.DataFrame) -> pd.DataFrame:
    """The cells of each scenario's largest size."""
    return summary[summary["n"] == summary.groupby("scenario")["n"].transform("max")]
