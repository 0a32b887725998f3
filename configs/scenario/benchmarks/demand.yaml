# The demand curve of Xu, Kanagawa and Gretton, at ten prices.
_target_: torchbal.experiments.benchmarks.simulated.Demand
