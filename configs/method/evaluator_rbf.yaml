# PolicyEvaluator with tuned RBF kernels that treat all dimensions alike, and the linear component.
_target_: torchbal.estimators.methods.Evaluator
balance:
  _target_: torchbal.estimators.KernelClass
  polynomial: false
  relevance: false
training: ${trainer}
