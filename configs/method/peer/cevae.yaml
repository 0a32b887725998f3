# CEVAE from pyro.contrib, with the settings of Pyro's example.
_target_: torchbal.experiments.benchmarks.networks.Cevae
