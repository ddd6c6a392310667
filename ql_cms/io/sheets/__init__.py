"""Reading any table: from bytes to rows of cells, and from those to checked values."""

# Far above a desk's files, and low enough that a wrong file is refused before memory runs out.
MAX_BYTES = 20_000_000
MAX_UNZIPPED_BYTES = 100_000_000
MAX_ROWS = 200_000
MAX_COLUMNS = 200
