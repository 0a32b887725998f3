# 20 hidden traits, of which three directions confound.
_target_: torchbal.scenarios.dimensions.ManyDimensions
shape: product
dimensions: 20
