# Any regressor of scikit-learn, which comes with the extra `peers`. For another than a random forest, add
# +method.peer.sklearn.estimator._target_=sklearn.linear_model.Ridge
_target_: torchbal.experiments.benchmarks.regressions.Regressor
