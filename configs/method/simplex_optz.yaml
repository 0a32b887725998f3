# Algorithm 1 with weights that are not negative and have mean 1.
_target_: torchbal.estimators.methods.SimplexOptZ
gamma: ${gammas}
kernel: ${kernel}
