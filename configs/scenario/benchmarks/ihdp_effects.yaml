# Each row's effect in Hill's IHDP. TORCHBAL_IHDP names the folder of your copy.
_target_: torchbal.experiments.benchmarks.tables.Ihdp
path: ${oc.env:TORCHBAL_IHDP,ihdp}
row_effects: true
