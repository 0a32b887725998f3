_target_: torchbal.latent.LatentClasses
classes: null  # null: chosen from the data
