# A noisy image of a digit, which is known in 200 rows.
_target_: torchbal.scenarios.measures.HiddenLabel
path: ${oc.env:TORCHBAL_DIGITS,digits.parquet}
verified: 200
noise: 0.25
