_target_: torchbal.estimators.methods.LeastSquares
