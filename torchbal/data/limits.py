"""The sizes past which a table is refused, before anything is allocated for it."""

MAX_TREATMENTS = 1_000
MAX_CATEGORIES = 1_000
MAX_COLUMNS = 10_000
MAX_FILE_COLUMNS = 50_000
# While a file is parsed, its bytes, its text and its cells are all in memory.
TEXT_GROWTH = 8
