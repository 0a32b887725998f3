_target_: torchbal.scenarios.proximal.CuiDesign
