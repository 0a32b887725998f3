"""A tuning as a file holds it: one flat list of constants, in which older files lack the newer ones."""

from dataclasses import is_dataclass
from typing import Any

from torchbal.estimators.weighting.tuning import Tuning

# What a file means by leaving a constant out, where that differs from the default. Format 1 leaves out all of them.
# Whoever adds a constant or changes a default enters here the value under which earlier files keep their answers.
_WHEN_ABSENT: dict[str, Any] = {
    "version": 1,
    "canonical": False,
    "symmetric": False,
    "linear_variances": (0.0, 0.3, 10.0),
    "most_signal": None,
    "mean_penalty": None,
    "even_under_piles": False,
    "one_pilot": False,
    "pilot_work": None,
    "most_sums": None,
    "error_work": None,
    "imputes": False,
    "most_terms": 0,
    "adapts_to_question": False,
    "calibration_level": None,
    "reweighs_other_classes": False,
    "effects_beside_draws": False,
    "shared_networks": False,
    "odds_scale": 0.0,
}
_UNUSED = {"outcome_knots"}
"""Constants that older files hold, and that a correction has made needless."""


def saved_tuning(**constants: Any) -> Tuning:
    """The tuning of a file that lists these constants."""
    return Tuning().changed(**_WHEN_ABSENT | {name: constants[name] for name in constants.keys() - _UNUSED})


def constants_of(tuning: Tuning) -> dict[str, Any]:
    parts = (vars(value) if is_dataclass(value) else {name: value} for name, value in vars(tuning).items())
    return {name: value for part in parts for name, value in part.items()}
