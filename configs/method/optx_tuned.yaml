# A fair optx: standardized proxies, and the kernel's length scale in units of the rows' median distance.
_target_: torchbal.estimators.methods.TunedOptX
gamma: ${gammas}
kernel: ${kernel}
