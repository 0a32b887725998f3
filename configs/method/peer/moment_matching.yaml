# Neural maximum moment restriction, with its authors' settings for Demand.
_target_: torchbal.experiments.benchmarks.networks.MomentMatching
