# The toy of Louizos et al.: a yes/no confounder with one weak proxy.
_target_: torchbal.experiments.benchmarks.simulated.CevaeToy
