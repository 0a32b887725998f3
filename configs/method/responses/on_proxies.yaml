# The same, with the proxies as covariates.
_target_: torchbal.experiments.studies.responses.Responding
on_proxies: true
balance: ${balance}
