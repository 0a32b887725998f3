_target_: torchbal.balance.Matern
lengthscale: 1.0
