# Algorithm 1 on the posterior draws.
_target_: torchbal.estimators.methods.OptZ
gamma: ${gammas}
kernel: ${kernel}
