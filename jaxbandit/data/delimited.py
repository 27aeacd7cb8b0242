"""Reading CSV and its kin: pyarrow for each block, and where it fails a pass to find the faults."""

import itertools
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from jaxbandit.data import cells, decoding
from jaxbandit.data.layout import Layout, Row, below, find_layout, late_decimal, rows_of
from jaxbandit.data.sheet import Column, Format, Sheet, loses_digits, require_size


class _Part(NamedTuple):
    rows: np.ndarray
    columns: list[np.ndarray]
    spoilt: dict[int, dict[int, str]]  # by column and row
    ragged: dict[int, str]
    written: dict[int, np.ndarray]  # by column, as `Column.written`


def read_delimited(file: IO[bytes], given: Format) -> Sheet:
    encoding, lines = given.encoding or decoding.marked_encoding(file), decoding.count_lines(file)
    try:
        return read_blocks(decoding.blocks_of(file, encoding), lines, given)
    except UnicodeError as error:
        if given.encoding or encoding != "utf-8":
            raise ValueError(f"this is not valid {encoding} ({error}); save it as UTF-8") from None
    encoding = decoding.guess_code_page(file)
    sheet = read_delimited(file, given._replace(encoding=encoding))
    sheet.notes.append(f"the text is not UTF-8, so guessed encoding={encoding!r}; check the names")
    return sheet


def read_blocks(blocks: Iterator[str], lines: int, given: Format) -> Sheet:
    first = next(blocks, "").removeprefix("\ufeff")
    if re.match(r"(\s*%.*\n)*\s*@relation\s", first, re.IGNORECASE):
        first, blocks = _arff_as_csv(first), map(_arff_as_csv, blocks)
        given = given._replace(header=True, delimiter=",")
    layout = find_layout(first, given)
    require_size((lines - layout.lines_above) * len(layout.headings))
    parts, above = [], layout.lines_above
    for block in itertools.chain([below(first, above)], blocks):
        layout.decimal = layout.decimal or late_decimal(block, layout.delimiter, above)
        data = block.encode()
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        filled = above + 1 + np.flatnonzero(np.diff(ends, prepend=-1) > 1)
        parts.append(_parse_fast(data, filled, layout) or _parse_exactly(block, above, layout))
        above += len(ends)
    return _joined(parts, layout, given)


def _arff_as_csv(text: str) -> str:
    """The attributes become a header where @data stands, and every row keeps its number."""
    text = re.sub(r"(?m)(^|,|\s) *'([^'\"\n]*)'", r'\1"\2"', text)
    names = re.findall(r'(?im)^\s*@attribute\s+("[^"]*"|\S+)', text)
    text = re.sub(r"(?im)^ *@data\b.*", lambda _: ",".join(names), text)
    return re.sub(r"(?im)^[ \t]*(%|@relation\s|@attribute\s).*", "", text)


def _parse_fast(data: bytes, rows: np.ndarray, layout: Layout) -> _Part | None:
    import pyarrow.csv

    # It would keep the quotes of a cell that starts with a space, and rows of empty text.
    if not any(layout.is_numeric) or (b'"' in data and f'{layout.delimiter} "'.encode() in data):
        return None
    kinds = pyarrow.string(), pyarrow.float64()
    types = {str(index): kinds[own] for index, own in enumerate(layout.is_numeric)}

    def read(types: dict[str, pyarrow.DataType]) -> list[np.ndarray]:
        names = [str(index) for index in range(len(layout.headings))]
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**19 + 999 * len(names)),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[],
                decimal_point=layout.decimal or ".",
            ),
        )
        return [column.to_numpy() for column in table.columns]

    try:
        columns = read(types)
    except ValueError:
        return None
    numeric = itertools.compress(range(len(columns)), layout.is_numeric)
    large = [index for index in numeric if loses_digits(columns[index])]
    texts = read({str(index): pyarrow.string() for index in large}) if large else []
    written = dict(zip(large, texts, strict=True))
    return _Part(rows, columns, {}, {}, written) if len(columns[0]) == len(rows) else None


def _parse_exactly(text: str, lines_above: int, layout: Layout) -> _Part:
    width = len(layout.headings)
    kept, ragged = {}, {}
    for row in rows_of(text, layout.delimiter, lines_above):
        if row.end > row.number:
            _refuse_open_quote(row, layout)
        if len(row.cells) < layout.least_width or any(map(str.strip, row.cells[width:])):
            ragged[row.number] = _ragged(row, layout)
        else:
            kept[row.number] = row.cells + [""] * (width - len(row.cells))
    columns, spoilt, written = [], {}, {}
    for index, is_numeric in enumerate(layout.is_numeric):
        column = Column("", index + 1, "text", np.array([own[index] for own in kept.values()], "O"))
        columns.append((column.as_numbers(layout.decimal) if is_numeric else column).values)
        spoilt[index] = column.spoilt
        if column.written is not None:
            written[index] = column.written
    return _Part(np.array(list(kept), int), columns, spoilt, ragged, written)


def _refuse_open_quote(row: Row, layout: Layout) -> None:
    """A quote left open swallows the rows below it."""
    for place, cell in enumerate(row.cells, 1):
        for line in cell.split("\n")[1:]:
            inside = [part.strip() for part in line.split(layout.delimiter)]
            if len(inside) >= layout.least_width and any(map(cells.is_number, inside)):
                raise ValueError(f"row {row.number}, column {place}: a quote is left open")


def _ragged(row: Row, layout: Layout) -> str:
    count, where = len(row.cells), f"column {len(layout.headings) + 1} is one too many"
    if count < len(layout.headings):
        where = f"column {layout.headings[count] or count + 1!r} is missing"
    return f"row {row.number} has {count} cell(s), not {layout.least_width}: {where}"


def _written(part: _Part, index: int) -> np.ndarray:
    if index in part.written:
        return part.written[index]
    return np.array([cells.label(number) for number in part.columns[index]], object)


def _joined(parts: list[_Part], layout: Layout, given: Format) -> Sheet:
    starts = [0, *itertools.accumulate(len(part.rows) for part in parts)]
    columns = []
    for index, heading in enumerate(layout.headings):
        values = np.concatenate([part.columns[index] for part in parts])
        column = Column(heading, index + 1, "numbers", values)
        for start, part in zip(starts, parts, strict=False):
            column.spoilt |= {start + row: own for row, own in part.spoilt.get(index, {}).items()}
        if any(index in part.written for part in parts):
            column.written = np.concatenate([_written(part, index) for part in parts])
        if not layout.is_numeric[index]:
            column.settle(layout.decimal, is_label=given.is_label(column.name))
        columns.append(column)
    ragged = {row: message for part in parts for row, message in part.ragged.items()}
    rows = np.concatenate([part.rows for part in parts])
    return Sheet(columns, rows, ragged, layout.notes, layout.decimal)
