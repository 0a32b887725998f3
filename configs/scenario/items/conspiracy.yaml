_target_: torchbal.scenarios.items.RealItems
path: ${oc.env:TORCHBAL_BELIEFS,beliefs.csv}
