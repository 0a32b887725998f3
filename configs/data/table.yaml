# A log in a file. The other keys are the arguments of LoggedData.from_frame and of read_table.
defaults:
  - optional keys@_here_: roles
  - _self_

path: null
drop_incomplete: false
missing: null
decimal: null
delimiter: null
encoding: null
header_line: null
sheet: null
keep_case: false
