# One linear factor per trait, with the treatment and the outcome, by maximum likelihood.
_target_: torchbal.estimators.methods.StructuralEquations
