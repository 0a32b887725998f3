defaults:
  - default
  - _self_

method: variational
