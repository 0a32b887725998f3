"""The training behind `torchbal train`, and the loggers of `torchbal run`."""

from torchbal.experiments.training._classes import check_observers, class_observers
from torchbal.experiments.training._options import split_trainer
from torchbal.experiments.training._parts import TrainingRun, build, build_trainer, check_baselines, members

__all__ = [
    "TrainingRun",
    "build",
    "build_trainer",
    "check_baselines",
    "check_observers",
    "class_observers",
    "members",
    "split_trainer",
]
