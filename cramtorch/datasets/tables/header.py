"""Where a table starts among the first rows of a file, and whether it starts with a header."""

from collections import Counter
from dataclasses import dataclass

from cramtorch.datasets.tables.numbers import NO_NUMBER, looks_like_number
from cramtorch.datasets.tables.settings import TableSettings
from cramtorch.datasets.tables.table import fold, quote
from cramtorch.errors import CramError

_MOST_ROWS_ABOVE = 50


@dataclass(frozen=True)
class Start:
    """Indices into the rows that were examined."""

    header: int | None
    data: int


@dataclass(frozen=True)
class _Evidence:
    """How a row's cells compare with the columns below them.

    Attributes:
        words: words above numbers, as in a header.
        numbers: numbers above numbers, as in data.
        new: values above a few categories that are none of them, as in a header.
        known: words that recur further down, as in data.
    """

    words: int
    numbers: int
    new: int
    known: int


def find_start(rows: list[list[str] | None], source: str, settings: TableSettings) -> Start:
    """Pass over titles, export details and rows of units.

    Args:
        rows: the first rows that are not empty, stripped and of one width; None for a row of another width.
    """
    full = {index: row for index, row in enumerate(rows) if row is not None}
    if settings.skip_rows is not None:
        candidates = list(full)[:1]
    else:
        usual = sorted(map(_n_filled, full.values()))[len(full) // 2]
        # A spreadsheet pads a title with empty cells.
        titles = {index for index, row in full.items() if _n_filled(row) < min(2, usual) and _is_unique(row, full)}
        candidates = [index for index in full if index not in titles][:_MOST_ROWS_ABOVE]
    first = candidates[0]
    if settings.header is False:
        return Start(None, first)

    headers: list[int] = []
    for index in candidates:
        row = full[index]
        below = [other for later, other in full.items() if later > index]
        # Files that were joined repeat their header, but not as often as a row of data may recur.
        evidence = _weigh(row, [other for other in below if other != row])
        if not evidence.words and (evidence.numbers or below.count(row) > len(below) / 10):
            evidence = _weigh(row, below)
        verdict = _is_header(row, evidence, settings)
        if verdict and not (headers and evidence.numbers + evidence.known):
            # Below a complete header, a row with a few rare categories is data.
            is_strange = evidence.words or evidence.new == len(row)
            if headers and not is_strange and _n_names(full[headers[-1]]) >= _n_names(row):
                break
            headers.append(index)
        elif headers or not _is_export_detail(row, evidence):
            if verdict is None and not headers and settings.header is None:
                setting = f"{settings.prefix}header"
                raise CramError(
                    f"{source}: its first row, {quote(', '.join(row))}, could be column names or data. "
                    f"Say which: {setting}=true or {setting}=false."
                )
            break
    if not headers:
        return Start(first, first + 1) if settings.header else Start(None, first)
    return Start(max(headers, key=lambda index: _n_names(full[index])), headers[-1] + 1)


def _n_filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _is_unique(row: list[str], rows: dict[int, list[str]]) -> bool:
    """Whether the row's one cell holds words that no other row has there."""
    index = next(index for index, cell in enumerate(row) if cell)
    return not looks_like_number(row[index]) and sum(other[index] == row[index] for other in rows.values()) == 1


def _n_names(row: list[str]) -> int:
    return len(set(row) - {""})


def _is_export_detail(row: list[str], evidence: _Evidence) -> bool:
    """A key and its value, such as "Year, 2024", padded with empty cells."""
    return len(row) > 2 and not any(row[2:]) and not evidence.known and not looks_like_number(row[0])


def _weigh(row: list[str], below: list[list[str]]) -> _Evidence:
    words = numbers = new = known = 0
    for index, cell in enumerate(row):
        if cell.lower() in NO_NUMBER:
            continue
        column = [other[index] for other in below if other[index].lower() not in NO_NUMBER]
        counts, sample = Counter(column), column[-30:]
        numeric = sum(map(looks_like_number, sample)) > len(sample) / 2
        if looks_like_number(cell) and (numeric or cell in counts):
            numbers += 1
        elif cell in counts:
            known += 1
        elif numeric:
            words += 1
        elif len(counts) <= len(column) / 2 and column:
            new += 1
    return _Evidence(words, numbers, new, known)


def _is_header(row: list[str], evidence: _Evidence, settings: TableSettings) -> bool | None:
    """None where the row could be either."""
    if evidence.words and not evidence.numbers:
        return evidence.words + evidence.new >= evidence.known
    if evidence.known:
        return False if evidence.known + evidence.numbers >= evidence.new + evidence.words else None
    names_label = isinstance(settings.label, str) and not looks_like_number(settings.label)
    if names_label and fold(str(settings.label)) in map(fold, row):
        return True
    if evidence.words:
        return True if evidence.new or evidence.words >= evidence.numbers else None
    # pandas numbers the columns that have no names.
    numbered = row[1:] if row[0] == "" else row
    counting = [str(index) for index in range(len(numbered))]
    if len(numbered) > 2 and numbered[:-1] == counting[:-1] and (evidence.new or numbered == counting):
        return True if evidence.new or len(numbered) > 4 else None
    if evidence.numbers:
        return None if evidence.new else False
    return True if evidence.new else None
