# A coin decides the treatment.
_target_: torchbal.scenarios.items.RealItems
path: ${oc.env:TORCHBAL_ITEMS,items.csv}
confounding: 0.0
