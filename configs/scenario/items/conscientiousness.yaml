_target_: torchbal.scenarios.items.RealItems
path: ${oc.env:TORCHBAL_ITEMS,items.csv}
scale: C
