# The first trait is how ill a patient is, and the second how much treatment 1 helps. The ill get it more often and
# fare worse either way, so it looks harmful to many patients whom it helps, even among those with equal proxies.
_target_: torchbal.scenarios.Simulator
proxies:
  - {_target_: torchbal.scenarios.Proxies.per_dimension, dimensions: 2, count: 4, noise: 1.2}
treatment_slopes: [[-0.75, 0], [0.75, 0]]
outcome_slopes: [[-2, 0], [-2, 1]]
outcome_offsets: [0, 0.25]
outcome_noise: 0.5
