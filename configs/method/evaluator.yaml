# PolicyEvaluator on the run's posterior, balancing over the run's function class.
_target_: torchbal.estimators.methods.Evaluator
balance: ${balance}
training: ${trainer}
