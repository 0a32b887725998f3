# Two embedded news items of one hidden topic.
_target_: torchbal.scenarios.measures.HiddenLabel
path: ${oc.env:TORCHBAL_TEXTS,news.parquet}
views: 2
slope: 1.5
