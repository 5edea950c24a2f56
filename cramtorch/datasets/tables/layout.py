"""Rows of text, from a text file or a spreadsheet, to a table."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cramtorch.datasets.tables.header import find_start
from cramtorch.datasets.tables.numbers import looks_like_number
from cramtorch.datasets.tables.settings import TableSettings
from cramtorch.datasets.tables.table import Column, Table, enumerate_briefly, quote
from cramtorch.errors import CramError

# A row's number in the file, and its cells.
Row = tuple[int, list[str]]

CELLS_AT_ONCE = 200_000
_HEAD_ROWS = 500
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


def assemble(rows: Iterable[Row], source: str, unit: str, settings: TableSettings, ragged: bool = False) -> Table:
    """Find the header and gather the columns below it.

    Args:
        ragged: whether rows leave out their last cells when these are empty, as a spreadsheet's do.
    """
    filled = (row for row in rows if row[0] > (settings.skip_rows or 0) and "".join(row[1]).strip())
    head = [(number, [cell.strip() for cell in cells]) for number, cells in islice(filled, _HEAD_ROWS)]
    if len(head) < 2:
        held = f"only one row, {quote(', '.join(head[0][1]))}" if head else "no rows"
        raise CramError(f"{source}: it holds {held}. Check that the export finished.")
    lengths = Counter(len(cells) for _, cells in reversed(head))
    usual = max(lengths) if ragged else lengths.most_common(1)[0][0]
    settings.check_shape(source, len(head), usual)
    # Separators at the end of every row make no column.
    width = max(_used_width(cells) for _, cells in head if len(cells) == usual)
    _mend_header(head, width)

    fitted = [_fit(cells, width, ragged) for _, cells in head]
    start = find_start(fitted, source, settings)
    header = None if start.header is None else fitted[start.header]
    passed = [row for index, row in enumerate(head[: start.data]) if index != start.header]

    def body() -> Iterator[Row]:
        for number, cells in chain(head[start.data :], filled):
            row = cells if len(cells) == width else _fit(cells, width, ragged)
            if row is not None and row != header:
                yield number, row
            elif row is not None or cells[0].startswith(("#", "```")):
                passed.append((number, cells))
            else:
                raise CramError(
                    f"{source}, {unit} {number}: it has {len(cells)} cells where the table has {width} columns: "
                    f"{quote(', '.join(cells))}. Mend or remove it, and put quotes around text that holds the "
                    f"separator; or set {settings.prefix}separator or {settings.prefix}skip_rows."
                )

    positions, cells = _gather(body(), width, source, settings)
    names = header or [""] * width
    # A sheet's table need not start in its first column.
    margin = next((i for i in range(width) if names[i] or pc.any(pc.not_equal(cells[i], "")).as_py()), 0)
    margin = margin if ragged else 0
    columns = tuple(Column(i - margin, names[i].removeprefix("# "), cells[i]) for i in range(margin, width))
    table = Table(source, columns, positions, unit)
    if _ends_with_totals(table):
        passed.append((positions[-1], [column.cells[-1].as_py() for column in columns]))
        table = table.select_rows(positions < positions[-1])
    if passed:
        shown = [f"{unit} {number} ({quote(' '.join(cells).strip())})" for number, cells in passed]
        table = table.with_notices(f"Left out, as not data: {enumerate_briefly(shown, 4)}.")
    if header is None and settings.header is None:
        table = table.with_notices(
            f"The first row was read as data. If it is a header, set {settings.prefix}header=true."
        )
    return table


def _used_width(cells: list[str]) -> int:
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index].strip()), 0)


def _fit(cells: list[str], width: int, ragged: bool) -> list[str] | None:
    if _used_width(cells) > width or (len(cells) < width and not ragged):
        return None
    return cells[:width] + [""] * (width - len(cells))


def _mend_header(head: list[Row], width: int) -> None:
    """NumPy puts a # before the header, and R gives its column of row names no heading."""
    number, cells = head[0]
    if cells[0] == "#" and len(cells) == width + 1 and cells[1]:
        head[0] = number, cells[1:]
    elif len(cells) == width - 1 > 1 and len(head) > 2 and head[1][0] == number + 1:
        row_names = [row[0] for _, row in head[1:]]
        is_data = any(map(looks_like_number, head[1][1]))
        if is_data and len(set(row_names)) == len(row_names) and not any(map(looks_like_number, cells)):
            head[0] = number, ["", *cells]


def _gather(rows: Iterator[Row], width: int, source: str, settings: TableSettings) -> tuple[np.ndarray, list[pa.Array]]:
    """Move rows into Arrow a block at a time: as Python strings they take several times the memory."""
    positions = array("q")
    blocks: list[list[pa.Array]] = [[] for _ in range(width)]
    while True:
        flat: list[str] = []
        for number, cells in islice(rows, max(100, CELLS_AT_ONCE // width)):
            positions.append(number)
            flat += cells
        if not flat:
            break
        settings.check_shape(source, len(positions), width)
        for index, column in enumerate(blocks):
            column.append(pc.utf8_trim_whitespace(pa.array(flat[index::width], pa.large_string())))
    if not positions:
        raise CramError(f"{source}: it has no rows below its header. Check that the export finished.")
    return np.array(positions), [pa.concat_arrays(blocks.pop(0)) for _ in range(width)]


def _ends_with_totals(table: Table) -> bool:
    for column in table.columns:
        if (cell := column.cells[-1].as_py()) and not looks_like_number(cell):
            return bool(_TOTAL.fullmatch(cell)) and 0 < pc.index(column.cells, cell).as_py() == len(table) - 1
    return False
