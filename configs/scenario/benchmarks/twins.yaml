# The twins of Louizos et al. TORCHBAL_TWINS names your copy of twins.csv.
_target_: torchbal.experiments.benchmarks.tables.Twins
path: ${oc.env:TORCHBAL_TWINS,twins.csv}
realizations: 10
