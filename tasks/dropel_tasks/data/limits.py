"""The largest inputs that are taken, and the sizes in which they are read."""

MAX_ACTIONS = 5_000
MAX_ITEMS = 2_000_000  # in a catalogue, of which MAX_ACTIONS may be on offer at once
MAX_FEATURES = 2_000
MAX_COLUMNS = 20_000
MAX_LINE_BYTES = 16 << 20
MAX_NESTING = 64
MAX_SHEET_BYTES = 1 << 30  # a workbook, unpacked; it is read whole
MAX_SHEET_CELLS = 50_000_000
MAX_LEVELS = 2_000  # of a text feature; rarer ones count as missing
FEW_VALUES = 255  # a column with more may be an identifier, or numbers that were misread
SPARSE_FEATURES = 100  # used by default, of a format that names features row by row
SPARSE_ACTION_FEATURES = 32  # the same, of the features of its actions

SHARD_ROWS = 250_000
LARGE_SHARD_ROWS = 1_000_000  # in a log of 16 such shards or more
SHARD_CELLS = 12_000_000  # rows times columns, and rows times actions
SHARD_BYTES = 48 << 20  # of text
