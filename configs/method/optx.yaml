# Balancing the unscaled proxies on the simplex, as for the paper's tables.
_target_: torchbal.estimators.methods.OptX
gamma: ${gammas}
kernel: ${kernel}
