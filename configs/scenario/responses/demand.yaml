# The mean squared error of the demand curve at ten prices.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: demand
