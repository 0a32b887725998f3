# @package _global_
# The neural function classes against the tuned RBF, on the paper's step scenario with its true posterior.
scenarios: [step]
sizes: [2000]
replicates: 32
methods: [evaluator_rbf, variant/kernels, adversarial, deep_kernel]
