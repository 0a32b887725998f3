_target_: torchbal.scenarios.proximal.ZivichDesign
