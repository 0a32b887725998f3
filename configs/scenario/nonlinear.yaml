# One trait, measured by proxies that saturate, have a floor, or rise at both ends. None is linear in it.
_target_: torchbal.scenarios.Simulator
proxies:
  - {_target_: torchbal.scenarios.Proxies, link: tanh, loadings: [[2], [-2], [2]], offsets: [-1.5, 0, 1.5], noise: 1.2}
  - {_target_: torchbal.scenarios.Proxies, link: softplus, loadings: [[2], [-2], [2]], offsets: [-1, -1, 0], noise: 1.8}
  - {_target_: torchbal.scenarios.Proxies, link: square, loadings: [[0.8], [0.8]], offsets: [-0.3, 0.3], noise: 1.5}
treatment_slopes: [[0.6], [-0.6]]
outcome_slopes: [[1.5], [-0.75]]
outcome_noise: 0.3
policy_slopes:
  - [-0.2, 0.2, -0.2, -0.1, 0.1, -0.1, 0, 0]
  - [0.2, -0.2, 0.2, 0.1, -0.1, 0.1, 0, 0]
