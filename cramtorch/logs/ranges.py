"""Ranges of rows, or of checkpoints, and their parts."""

from itertools import pairwise


def place_in(part: slice, whole: slice) -> slice:
    """Where `part` is, counted from the start of `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def divide(whole: slice, most: int) -> list[slice]:
    """Nearly equal parts of at most `most` (or 1) each."""
    length = whole.stop - whole.start
    n_parts = -(-length // max(1, most))
    return [
        slice(whole.start + length * i // n_parts, whole.start + length * (i + 1) // n_parts) for i in range(n_parts)
    ]


def divide_rows(rows: slice, most: int) -> list[slice]:
    """Parts of one size, the largest power of two up to `most`, after a first part with the rest.

    oneDNN builds and keeps a kernel for each size that it meets.
    """
    edges = sorted({rows.start, *range(rows.stop, rows.start, -(1 << max(1, most).bit_length() - 1))})
    return [slice(start, stop) for start, stop in pairwise(edges)]
