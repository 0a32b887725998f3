"""Peers that adjust for the proxies as they stand: any regressor of scikit-learn, and DoubleML."""

from collections.abc import Callable, Hashable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbal._internal.checks import check_counts
from torchbal.data import LoggedData
from torchbal.data.policies import dose_values
from torchbal.errors import DataError, NotApplicable
from torchbal.estimators.methods.errors import with_error
from torchbal.estimators.methods.problem import ON_PROXIES, DirectMethod, Method, Problem, Result
from torchbal.estimators.methods.sharing import digest
from torchbal.estimators.weighting.folds import assign_folds
from torchbal.estimators.weighting.method_inputs import proxy_inputs

_LEAST_PROPENSITY = 0.01
"""Where DoubleML cuts off its propensities by default."""


def of_the_extra(name: str) -> Any:
    """A module that comes with the extra `peers`."""
    try:
        return import_module(name)
    except ImportError as error:
        raise DataError(f"This method needs {name}. Install it with pip install 'torchbal[peers]'.") from error


def recorded_columns(data: LoggedData) -> Tensor:
    """(n, k): the standardized proxies and covariates. A view is there as its axes."""
    columns = proxy_inputs(data.proxies, data.covariates, data.schema, raw=False).z[:, 0]
    if not columns.shape[1]:
        raise NotApplicable("This method needs proxies or covariates, and the log has none.")
    return columns


def check_two_arms(method: Method, data: LoggedData) -> None:
    if len(data.treatments) != 2:
        raise NotApplicable(f"{type(method).__name__} takes two treatments, and the log has {len(data.treatments)}.")


def dose_choices(problem: Problem) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each set of doses (n,) that the policy may give, with each row's chance (n,) of it."""
    data = problem.data
    assert problem.doses is not None
    doses, chances = dose_values(problem.doses[0], data.frame, data.treatments, data.further["dose"].numpy())
    if chances is None:
        return [(doses, np.ones(len(data)))]
    return [(np.full(len(data), dose), chance) for dose, chance in zip(doses, chances.T, strict=True)]


def fitted_once(problem: Problem, fit: Callable[[], Any], *key: Hashable) -> Any:
    """What `fit` gives, shared by every question about this log that has the same `key`."""
    return problem.cache.get((*key, problem.seed, problem.design_key, digest(problem.data.outcome)), fit)


def _fresh(estimator: Any, seed: int) -> Any:
    """An unfitted copy, with the seed wherever the user has set none."""
    copy = of_the_extra("sklearn.base").clone(estimator)
    unseeded = (name for name, value in copy.get_params().items() if name.endswith("random_state") and value is None)
    return copy.set_params(**dict.fromkeys(unseeded, seed))


def is_yes_or_no(data: LoggedData) -> bool:
    return bool(((data.outcome == 0) | (data.outcome == 1)).all())


def _shift(data: LoggedData) -> float:
    """DoubleML refuses a yes/no outcome that is constant in an arm. Forests fit it alike as the values 2 and 3."""
    return 2.0 * is_yes_or_no(data)


class Regressor(DirectMethod):
    """Predicts the outcome from the proxies and covariates, with one regressor for each arm or with a dose as a column.

    Args:
        estimator: Any regressor of scikit-learn. The default is a random forest with that library's settings.
        folds: Of the cross-fitting, which keeps clusters whole.
    """

    supports = ON_PROXIES

    def __init__(self, estimator: Any = None, folds: int = 5) -> None:
        check_counts(2, folds=folds)
        self.estimator = of_the_extra("sklearn.ensemble").RandomForestRegressor() if estimator is None else estimator
        self.folds = folds

    def _fits(self, problem: Problem, columns: np.ndarray, arm: int | None) -> list[tuple[np.ndarray, Any]]:
        """Each fold's rows, and a regressor that was fitted to the other rows, of the `arm` if one is given."""
        data = problem.data

        def fit() -> list[tuple[np.ndarray, Any]]:
            folds = assign_folds(data.treatment, data.clusters, self.folds, problem.seed).numpy()
            usable = np.ones(len(data), dtype=bool) if arm is None else data.treatment.numpy() == arm
            pairs = ((folds == fold, usable & (folds != fold)) for fold in np.unique(folds))
            outcome = data.outcome.numpy()
            return [(held, _fresh(self.estimator, problem.seed).fit(columns[own], outcome[own])) for held, own in pairs]

        return fitted_once(problem, fit, self, arm)

    @staticmethod
    def _predicted(fits: list[tuple[np.ndarray, Any]], columns: np.ndarray) -> np.ndarray:
        result = np.empty(len(columns))
        for held, regressor in fits:
            result[held] = regressor.predict(columns[held])
        return result

    def predict(self, problems: Sequence[Problem]) -> list[Tensor]:
        found = []
        for problem in problems:
            columns, arms = recorded_columns(problem.data).numpy(), range(len(problem.data.treatments))
            by_arm = [self._predicted(self._fits(problem, columns, arm), columns) for arm in arms]
            found.append(torch.from_numpy(np.column_stack(by_arm)))
        return found

    def solve_batch(self, problems: Sequence[Problem]) -> list[Result]:
        plain = super().solve_batch
        return [plain([each])[0] if each.doses is None else self._at_doses(each) for each in problems]

    def _at_doses(self, problem: Problem) -> Result:
        columns = recorded_columns(problem.data).numpy()
        fits = self._fits(problem, np.column_stack([problem.data.further["dose"], columns]), None)
        outcomes = sum(
            chance * self._predicted(fits, np.column_stack([doses, columns])) for doses, chance in dose_choices(problem)
        )
        return Result(float(np.mean(outcomes)), values=torch.as_tensor(outcomes))


class DoubleML(Method):
    """The interactive regression model of the package DoubleML (Bach et al., 2022), for two treatments.

    Its scores are weighted by the policy, which for the effect of one treatment against the other is its own estimate.

    Args:
        trees, depth, leaf: The size of its random forests, their depth, and the fewest rows in a leaf.
        folds: Of the cross-fitting.
    """

    subtracts = True
    supports = ON_PROXIES - {"dose", "cluster"}

    def __init__(self, trees: int = 100, depth: int | None = 5, leaf: int = 2, folds: int = 5) -> None:
        check_counts(2, folds=folds)
        of_the_extra("doubleml")
        self.forest, self.folds = {"n_estimators": trees, "max_depth": depth, "min_samples_leaf": leaf}, folds

    def fitted(self, problem: Problem) -> Any:
        """The package's own model."""
        package, forests, data = of_the_extra("doubleml"), of_the_extra("sklearn.ensemble"), problem.data
        check_two_arms(self, data)
        outcome = data.outcome + _shift(data)
        table = package.DoubleMLData.from_arrays(
            recorded_columns(data).numpy(), outcome.numpy(), data.treatment.numpy()
        )
        settings = self.forest | {"random_state": problem.seed}
        learners = forests.RandomForestRegressor(**settings), forests.RandomForestClassifier(**settings)
        # Its own split would use NumPy's global generator.
        model = package.DoubleMLIRM(table, *learners, draw_sample_splitting=False)
        folds = assign_folds(data.treatment, None, self.folds, problem.seed).numpy()
        splits = [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in np.unique(folds)]
        return model.set_sample_splitting(splits).fit()

    def solve(self, problem: Problem) -> Result:
        data, found = problem.data, self.fitted(problem).predictions
        untreated, treated, chance = (torch.from_numpy(found[name].ravel()) for name in ("ml_g0", "ml_g1", "ml_m"))
        chance = chance.clamp(_LEAST_PROPENSITY, 1 - _LEAST_PROPENSITY)
        means = torch.stack([untreated, treated], 1) - _shift(data)
        weights = torch.stack([(1 - data.treatment) / (1 - chance), data.treatment / chance], 1)
        policy = problem.policy - (0 if problem.reference is None else problem.reference)
        scores = (policy * (means + weights * (data.outcome[:, None] - means))).sum(1)
        return with_error(Result(float(scores.mean())), (scores - scores.mean()) / len(data), None)
