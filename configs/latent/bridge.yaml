_target_: torchbal.latent.ProximalBridge
kernel: false  # true: both stages may bend
