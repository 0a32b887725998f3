_target_: torchbal.estimators.AdversarialClass
critic:
  _target_: torchbal.balance.MLPCritic
  slope: 2.0
  depth: 1
  width: 4
gamma: 0.2
solver: auto
tolerance: null  # null: the critic's own
max_rounds: 100
critics: 8
steps: 12
