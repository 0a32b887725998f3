"""The training behind `torchbal train`."""

from torchbal.experiments.training._options import split_trainer
from torchbal.experiments.training._parts import TrainingRun, build, build_trainer, check_baselines, members

__all__ = ["TrainingRun", "build", "build_trainer", "check_baselines", "members", "split_trainer"]
