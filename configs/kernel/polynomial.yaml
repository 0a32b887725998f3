_target_: torchbal.balance.Polynomial
degree: 3
