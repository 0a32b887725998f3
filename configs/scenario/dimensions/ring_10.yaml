# 10 hidden traits, of which three directions confound.
_target_: torchbal.scenarios.dimensions.ManyDimensions
shape: ring
dimensions: 10
