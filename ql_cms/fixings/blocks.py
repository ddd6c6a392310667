"""Rows in blocks, for arithmetic that passes over the same arrays many times."""

_AT_ONCE = 16_000  # numbers: half a dozen such arrays stay in the processor's cache


def in_cache(rows: int, width: int) -> list[slice]:
    step = max(_AT_ONCE // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, rows, step)]
