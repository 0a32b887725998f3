_target_: torchbal.balance.RBF
lengthscale: 1.0
