"""What it means that logged propensities do not match the treatments' shares."""

from collections.abc import Iterator

import numpy as np

from torchbal.data import LoggedData
from torchbal.data.audits.calibration import mean_zero_p
from torchbal.data.labels import show
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.specify.calibration import recorded_columns, sampling_of
from torchbal.findings import Finding

_LEVEL = 1e-3


def propensity_findings(table: LoggedData, specification: Specification) -> Iterator[Finding]:
    if specification.calibrated or table.propensities is None:
        return
    treatment, sampling, name = table.treatment.cpu().numpy(), sampling_of(table), table.schema.propensity
    inverse = (treatment[:, None] == np.unique(treatment)) / table.propensities.cpu().numpy()[:, None]
    means = np.average(inverse, 0, sampling["weights"])
    columns, weights = recorded_columns(table, specification.tuning.questions), inverse / means
    # In a log that was only filtered, the inverse weights still take every arm to one population.
    columns = columns - np.average(
        columns, 0, weights.sum(1) * (1 if sampling["weights"] is None else sampling["weights"])
    )
    gaps = (mean_zero_p((own - weights.mean(1))[:, None] * columns, **sampling) for own in weights.T)
    figures = {"least_mean": float(means.min()), "greatest_mean": float(means.max())}
    worst = (
        f"inverse weights average {means[np.abs(np.log(means)).argmax()]:.2f} in one treatment, and should average 1"
    )
    if not columns.shape[1] or min(gaps) > _LEVEL / len(means):
        text = (
            f"The propensities in {show(name)} fail their calibration test, as happens when treatments or rows "
            f"were removed: their {worst}. So they serve only as relative weights within each treatment, and not in a "
            "group that is defined by the treatment."
        )
        yield Finding("filtered_log", text, name, figures)
    else:
        text = (
            f"Column {show(name)} is not each row's probability of the treatment that it got: weighting by it leaves "
            f"the treatments' rows unlike each other (its {worst}). The estimate rests on the covariates and proxies. "
            "Check the column; if it is one treatment's probability in every row, pass --propensity-of "
            "(propensity_of= in Python)."
        )
        yield Finding("miscalibrated_propensities", text, name, figures)
