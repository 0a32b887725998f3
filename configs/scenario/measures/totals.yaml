# The total of real items, with its alpha.
_target_: torchbal.scenarios.items.RealItems
path: ${oc.env:TORCHBAL_ITEMS,items.csv}
traits: 1
totals: true
