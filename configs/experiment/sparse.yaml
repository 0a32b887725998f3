# @package _global_
# The deep kernel against the tuned RBF, where two of ten latent dimensions drive the outcome.
scenarios: [sparse]
sizes: [2000]
replicates: 64
methods: [evaluator_rbf, variant/kernels, deep_kernel]
