# Smooth curves for the proxies, the traits' law and the treatment, for up to three traits.
_target_: torchbal.latent.FlexibleModel
traits: null  # null: one per named group, or chosen from the data
