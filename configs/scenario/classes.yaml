# Three classes with no order among them. Each answers three of nine binary items with yes 73% of the time,
# and the others 27% of the time. Slopes and loadings have a column per class.
_target_: torchbal.scenarios.Simulator
classes: [0.4, 0.35, 0.25]
proxies:
  - {_target_: torchbal.scenarios.Proxies.per_dimension, dimensions: 3, count: 3, loading: 2, offsets: -1, levels: 2}
treatment_slopes: [[1.2, -1.2, 0], [0, 0, 0]]
outcome_slopes: [[2, -1, 0], [-1, 1, 2]]
outcome_noise: 0.5
policy_slopes:
  - [-0.4, -0.4, -0.4, 0.4, 0.4, 0.4, 0.2, 0.2, 0.2]
  - [0, 0, 0, 0, 0, 0, 0, 0, 0]
