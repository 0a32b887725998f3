# Ten traits with three proxies each. All of them sway the treatment, and two drive the outcome, by the paper's step.
_target_: torchbal.scenarios.Simulator
proxies:
  - {_target_: torchbal.scenarios.Proxies.per_dimension, dimensions: 10, count: 3, noise: 0.7}
treatment_slopes:
  - [0.5, 0.5, 0.2, -0.2, 0.2, -0.2, 0.2, -0.2, 0.2, -0.2]
  - [-0.5, -0.5, -0.2, 0.2, -0.2, 0.2, -0.2, 0.2, -0.2, 0.2]
link: step
outcome_slopes:
  - [1, 0.5, 0, 0, 0, 0, 0, 0, 0, 0]
  - [-0.5, -1, 0, 0, 0, 0, 0, 0, 0, 0]
outcome_noise: 0.3
# Like the paper's policy, it leans to the treatment that the log gives less often.
policy_slopes:
  - [-0.1, -0.1, -0.1, -0.1, -0.1, -0.1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  - [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
