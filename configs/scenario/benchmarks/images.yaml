# Two noisy scans of a lesion, whose size shows the confounder.
_target_: torchbal.experiments.benchmarks.simulated.Lesions
pixels: 16
noise: 0.3
