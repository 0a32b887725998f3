# One embedded news item, whose topic is known in 200 rows.
_target_: torchbal.scenarios.measures.HiddenLabel
path: ${oc.env:TORCHBAL_TEXTS,news.parquet}
verified: 200
slope: 1.1
