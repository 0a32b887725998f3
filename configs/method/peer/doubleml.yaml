# DoubleML's interactive regression model, with random forests. It needs the extra `peers`.
_target_: torchbal.experiments.benchmarks.regressions.DoubleML
