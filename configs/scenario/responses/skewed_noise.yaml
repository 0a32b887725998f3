# The sine curve at a low dose, where skewed noise adds to the dose and the latent model is wrong.
_target_: torchbal.experiments.studies.responses.ResponseScenario
design: skewed_noise
at: -1.6
