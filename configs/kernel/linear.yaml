_target_: torchbal.balance.Linear
