_target_: torchbal.latent.FactorModel
factors: null  # null: one per named group, or chosen from the data
warp: true  # transform clearly skewed or heavy-tailed proxies towards normality
