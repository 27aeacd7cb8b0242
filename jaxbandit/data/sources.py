"""Turning a source into a sheet. A file's first bytes tell its format."""

import bz2
import contextlib
import csv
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
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxbandit.data import cells
from jaxbandit.data.delimited import read_blocks, read_delimited
from jaxbandit.data.in_memory import as_text, from_columns, from_memory
from jaxbandit.data.json_lines import is_json, read_json_lines
from jaxbandit.data.sheet import MAX_BYTES, Format, Sheet, listed, require_size

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_PACKED |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"%PDF": "a PDF file; export the table as CSV",
}
# NumPy's own limit on a header is 10,000 bytes, which a few hundred named columns pass.
_LONGEST_NPY_HEADER = 2**22
_DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError, RuntimeError


@contextlib.contextmanager
def reading(source: Any, given: Format, *, quiet: bool) -> Iterator[Sheet]:
    """The source's sheet. Errors and notes, also those of the caller's block, name the file."""
    prefix = f"{os.fspath(source)}: " if isinstance(source, str | os.PathLike) else ""
    given = given.check()
    try:
        sheet = _from_file(source, given) if prefix else from_memory(source, given)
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
                return from_memory(_read_array(file), given)
            if _starts(file, b"PK\x03\x04"):
                return _from_archive(file, given)
            if _starts(file, b"PAR1"):
                return _from_parquet(file, given)
            for mark, what in _UNREADABLE.items():
                if _starts(file, mark):
                    raise ValueError(f"this is {what}")
            return _from_text(file, given)
        except _DAMAGE as error:
            raise ValueError(f"the file is damaged or cut short ({error})") from None


def _starts(file: IO[bytes], mark: bytes) -> bool:
    file.seek(0)
    start = file.read(len(mark))
    file.seek(0)
    return start == mark


def _from_text(file: IO[bytes], given: Format) -> Sheet:
    return (read_json_lines if is_json(file, given) else read_delimited)(file, given)


def _read_array(file: IO[bytes]) -> np.ndarray:
    return np.lib.format.read_array(file, max_header_size=_LONGEST_NPY_HEADER)


def _array_size(file: IO[bytes]) -> int:
    """The cells that an .npy file declares."""
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
    shape, _, dtype = read_header(file, max_header_size=_LONGEST_NPY_HEADER)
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
        if "[Content_Types].xml" in members:
            main = _workbook_part(archive)
            return _from_workbook(file, given, is_stale=_awaits_calculation(archive, main))
        if "mimetype" in members:
            raise ValueError("this is an OpenDocument file; save it as .xlsx or CSV")
        if not all(member.endswith(".npy") for member in members):
            visible = [member for member in members if not re.search(r"/$|(^|/)\.", member)]
            visible.sort(key=lambda own: not re.search(r"(?i)\.([ct]sv|arff|jsonl)$", own))
            return _from_text(archive.open(_chosen(visible, given.sheet, "files")), given)
        require_size(sum(_array_size(archive.open(member)) for member in members))
        arrays = {own[:-4]: _read_array(archive.open(own)) for own in members}
    names = arrays.pop("names", None) if any(own.ndim == 2 for own in arrays.values()) else None
    if not (tables := [name for name, own in arrays.items() if own.ndim > 1 or own.dtype.names]):
        return from_memory(arrays, given)
    tables += [name for name in arrays if name not in tables]
    array = arrays[_chosen(tables, given.sheet, "arrays")]
    if names is None:
        return from_memory(array, given)
    if names.shape != array.shape[1:]:
        raise ValueError(f"'names' has shape {names.shape}, and the table {array.shape}")
    return from_columns(list(zip(names, array.T, strict=True)), given)


def _workbook_part(book: zipfile.ZipFile) -> bytes:
    """The part that lists the sheets. [Content_Types].xml gives its name."""
    entries = re.findall(r"<[^<>]*main\+xml[^<>]*>", book.read("[Content_Types].xml").decode())
    names = re.findall(r"""PartName=["']/?([^"']+)""", "".join(entries))
    found = [name for name in [*names, "xl/workbook.xml"] if name in book.namelist()]
    main = book.read(found[0]) if found else b""
    if b"purl.oclc.org/ooxml/spreadsheetml" in main:
        raise ValueError("this is a Strict Open XML workbook; save it as an ordinary .xlsx, or CSV")
    if b"workbook" not in main:
        raise ValueError("this Office file is not an .xlsx workbook; save it as one, or as CSV")
    return main


def _awaits_calculation(book: zipfile.ZipFile, main: bytes) -> bool:
    """A program that cannot calculate stores 0 or nothing for a formula, and sets this flag."""
    pages = (book.read(own) for own in book.namelist() if "worksheets/" in own)
    is_flagged = re.search(rb'fullCalcOnLoad="(1|true)"', main)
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
        text = " ".join(as_text(value, given).splitlines())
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
        return from_memory(stored.read(), given)
    except pyarrow.ArrowException as error:
        raise ValueError(f"the Parquet file is damaged ({error})") from None
