"""Turning a file, an array or a DataFrame into a sheet. A file's first bytes tell its format."""

import bz2
import contextlib
import csv
import decimal
import gzip
import io
import itertools
import lzma
import math
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxbandit.data import cells
from jaxbandit.data.delimited import read_blocks, read_delimited
from jaxbandit.data.sheet import MAX_BYTES, Column, Format, Sheet, listed, require_size

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"%PDF": "a PDF file; export the table as CSV",
}
_DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError, RuntimeError


@contextlib.contextmanager
def reading(source: Any, given: Format, *, quiet: bool) -> Iterator[Sheet]:
    """The source's sheet. Errors and notes, also those of the caller's block, name the file."""
    prefix = f"{os.fspath(source)}: " if isinstance(source, str | os.PathLike) else ""
    given = given.check()
    try:
        sheet = _from_file(source, given) if prefix else _from_memory(source, given)
        if not len(sheet.rows):
            raise ValueError(next(iter(sheet.ragged.values()), "the table has no rows"))
        yield sheet
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from None
    if sheet.notes and not quiet:
        warnings.warn(prefix + "; ".join(sheet.notes), stacklevel=4)


def _from_file(path: Any, given: Format) -> Sheet:
    with Path(path).expanduser().open("rb") as stored:
        file: Any = stored if stored.seekable() else io.BytesIO(stored.read(MAX_BYTES + 1))
        require_size(file.seek(0, os.SEEK_END), MAX_BYTES, "bytes")
        try:
            file = next((own(file) for mark, own in _PACKED.items() if _starts(file, mark)), file)
            if _starts(file, b"\x93NUMPY"):
                require_size(_array_size(file))
                return _from_memory(np.lib.format.read_array(file), given)
            if _starts(file, b"PK\x03\x04"):
                return _from_archive(file, given)
            if _starts(file, b"PAR1"):
                return _from_parquet(file, given)
            for mark, what in _UNREADABLE.items():
                if _starts(file, mark):
                    raise ValueError(f"this is {what}")
            return read_delimited(file, given)
        except _DAMAGE as error:
            raise ValueError(f"the file is damaged or cut short ({error})") from None


def _starts(file: IO[bytes], mark: bytes) -> bool:
    file.seek(0)
    start = file.read(len(mark))
    file.seek(0)
    return start == mark


def _array_size(file: IO[bytes]) -> int:
    """The cells that an .npy file declares."""
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("the array holds pickled objects; save it as numbers, or as CSV")
    require_size(math.prod(shape) * dtype.itemsize, MAX_BYTES, "bytes")
    file.seek(0)
    return math.prod(shape) * len(dtype.names or [None])


def _chosen(names: Sequence[str], wanted: str | None, what: str) -> str:
    """The first name is the likeliest."""
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    hint = names and f"the {what} are {listed(names)}; choose one, as with sheet={names[0]!r}"
    raise ValueError(hint or "the table is empty")


def _from_archive(file: IO[bytes], given: Format) -> Sheet:
    with zipfile.ZipFile(file) as archive:
        require_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes")
        members = archive.namelist()
        if "xl/workbook.xml" in members:
            return _from_workbook(file, given, is_stale=_awaits_calculation(archive))
        if "mimetype" in members:
            raise ValueError("this is an OpenDocument file; save it as .xlsx or CSV")
        if not all(member.endswith(".npy") for member in members):
            visible = [member for member in members if not re.search(r"/$|(^|/)\.", member)]
            visible.sort(key=lambda own: not re.search(r"(?i)\.([ct]sv|arff)$", own))
            return read_delimited(archive.open(_chosen(visible, given.sheet, "files")), given)
        require_size(sum(_array_size(archive.open(member)) for member in members))
        arrays = {own[:-4]: np.lib.format.read_array(archive.open(own)) for own in members}
    names = arrays.pop("names", None) if any(own.ndim == 2 for own in arrays.values()) else None
    if not (tables := [name for name, own in arrays.items() if own.ndim > 1 or own.dtype.names]):
        return _from_memory(arrays, given)
    tables += [name for name in arrays if name not in tables]
    array = arrays[_chosen(tables, given.sheet, "arrays")]
    if names is None:
        return _from_memory(array, given)
    if names.shape != array.shape[1:]:
        raise ValueError(f"'names' has shape {names.shape}, and the table {array.shape}")
    return _from_columns(list(zip(names.astype(str), array.T, strict=True)), given)


def _awaits_calculation(book: zipfile.ZipFile) -> bool:
    """A program that cannot calculate stores 0 or nothing for a formula, and sets this flag."""
    pages = (book.read(own) for own in book.namelist() if own.startswith("xl/worksheets/"))
    is_flagged = re.search(rb'fullCalcOnLoad="(1|true)"', book.read("xl/workbook.xml"))
    return bool(is_flagged) and any(b"</f>" in page for page in pages)


def _has_numbers(rows: Iterator[tuple]) -> bool:
    return any(itertools.islice((1 for row in rows for x in row if cells.is_number(str(x))), 2, 3))


def _from_workbook(file: IO[bytes], given: Format, *, is_stale: bool) -> Sheet:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("a workbook needs openpyxl: pip install openpyxl") from error

    def stored(*, data_only: bool) -> Iterator[tuple]:
        book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs write wrong ones
        used = [own.title for own in book.worksheets if any(map(any, own.values))]
        # A sheet of remarks has a number or two at most.
        tables = [own for own in used if given.sheet not in used and _has_numbers(book[own].values)]
        for count, row in enumerate(book[_chosen(tables or used, given.sheet, "sheets")].values, 1):
            require_size(count * len(row))
            yield row

    def written(value: Any, formula: Any) -> str:
        if value != formula and not value:
            return cells.UNCALCULATED
        text = " ".join(_text(value, given).splitlines())
        # The exponent keeps 1.234 from being taken for thousands.
        return text + "e0" * bool(isinstance(value, float) and cells.is_ambiguous(text))

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            rows = list(stored(data_only=True))
            formulas = list(stored(data_only=False)) if is_stale else rows
    except (KeyError, SyntaxError, TypeError) as error:
        raise ValueError(f"the workbook is damaged ({error})") from None
    text, width = io.StringIO(), max(map(len, rows))
    require_size(width * len(rows))
    # A workbook stores no empty cells at the end of a row.
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [*map(written, row, own), *[""] * (width - len(row))]
        for row, own in zip(rows, formulas, strict=True)
    )
    return read_blocks(iter([text.getvalue()]), len(rows), given._replace(delimiter="\t"))


def _from_parquet(file: IO[bytes], given: Format) -> Sheet:
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.ParquetFile(file)
        require_size(stored.metadata.num_rows * stored.metadata.num_columns)
        return _from_memory(stored.read(), given)
    except pyarrow.ArrowException as error:
        raise ValueError(f"the Parquet file is damaged ({error})") from None


def _from_memory(source: Any, given: Format) -> Sheet:
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        index = source.index
        is_plain = type(index).__name__ == "RangeIndex" and index.name is None
        levels = [] if is_plain else map(index.get_level_values, range(index.nlevels))
        return _from_columns([*((own.name, own) for own in levels), *source.items()], given)
    if isinstance(source, Mapping):
        return _from_columns(list(source.items()), given)
    if hasattr(source, "columns"):
        names = getattr(source, "column_names", source.columns)
        return _from_columns([(name, source[name]) for name in names], given)
    if hasattr(source, "names") and hasattr(source, "values"):
        return _from_columns(list(zip(source.names, source.values.T, strict=True)), given)
    try:
        array = np.ma.asarray(source)
    except ValueError:
        raise ValueError("the rows must all have the same length") from None
    if array.dtype.names:
        return _from_columns([(name, array[name]) for name in array.dtype.names], given)
    if array.ndim != 2:
        got = f"{type(source).__name__} of shape {list(array.shape)}"
        raise ValueError(f"a table is a path, a DataFrame or an array [rows, columns], got {got}")
    require_size(array.size)
    return _from_columns([(None, column) for column in array.T], given)


def _from_columns(named: list[tuple[Any, Any]], given: Format) -> Sheet:
    shapes = {np.shape(values) for _, values in named}
    if len(shapes) != 1 or len(shape := min(shapes)) != 1:
        raise ValueError(f"a table needs columns of one length, got shapes {sorted(shapes)}")
    require_size(shape[0] * len(named))
    columns = []
    for position, (name, own) in enumerate(named, 1):
        # On the way to NumPy, a null among Arrow's categories would become one of them.
        has_nulls = hasattr(own, "to_pylist") and own.null_count
        values = np.asarray(own.to_pylist() if has_nulls else own)
        heading = "" if name is None else cells.tidy(str(name))
        column, mask = Column(heading, position, "numbers", values), np.ma.getmask(own)
        if values.dtype.kind in "biufm":
            seconds = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
            column.values = np.where(mask, np.nan, seconds.astype(float))
        else:
            items = own if isinstance(own, list | tuple) else values  # NumPy would make all text
            items = values.astype(str) if values.dtype.kind in "MS" else items
            column.values = np.where(mask, "", np.array([_text(x, given) for x in items], object))
            column.settle(given.decimal, is_label=given.is_label(column.name))
        columns.append(column)
    return Sheet(columns, np.arange(1, shape[0] + 1), decimal=given.decimal)


def _text(value: Any, given: Format) -> str:
    """A stored value as a cell of text in the table's style."""
    if not isinstance(value, str) and str(value) in ("None", "nan", "NaT", "<NA>", "--"):
        return ""
    is_number = isinstance(value, float | np.floating | decimal.Decimal)
    return str(value).replace(".", given.decimal or ".") if is_number else str(value)
