"""Turning an array, a DataFrame or a dict of columns into a sheet."""

import datetime
import decimal
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbandit.data import cells
from jaxbandit.data.sheet import Column, Format, Sheet, loses_digits, require_size


def from_memory(source: Any, given: Format) -> Sheet:
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        index = source.index
        is_plain = type(index).__name__ == "RangeIndex" and index.name is None
        levels = [] if is_plain else map(index.get_level_values, range(index.nlevels))
        return from_columns([*((own.name, own) for own in levels), *source.items()], given)
    if isinstance(source, Mapping):
        return from_columns(list(source.items()), given)
    if hasattr(source, "itercolumns"):  # Arrow, whose columns may share a name
        return from_columns(list(zip(source.column_names, source.columns, strict=True)), given)
    if hasattr(source, "columns"):
        names = getattr(source, "column_names", source.columns)
        return from_columns([(name, source[name]) for name in names], given)
    if hasattr(source, "names") and hasattr(source, "values"):
        return from_columns(list(zip(source.names, source.values.T, strict=True)), given)
    try:
        array = np.ma.asarray(source)
    except ValueError:
        raise ValueError("the rows must all have the same length") from None
    if array.dtype.names:
        return from_columns([(name, array[name]) for name in array.dtype.names], given)
    if array.ndim != 2:
        got = f"{type(source).__name__} of shape {list(array.shape)}"
        raise ValueError(f"a table is a path, a DataFrame or an array [rows, columns], got {got}")
    require_size(array.size)
    return from_columns([(None, column) for column in array.T], given)


def from_columns(named: list[tuple[Any, Any]], given: Format) -> Sheet:
    named = [(name, _from_arrow(x) if hasattr(x, "to_pylist") else x) for name, x in named]
    shapes = {np.shape(values) for _, values in named}
    if len(shapes) != 1 or len(shape := min(shapes)) != 1:
        raise ValueError(f"a table needs columns of one length, got shapes {sorted(shapes)}")
    require_size(shape[0] * len(named))
    columns = []
    for position, (name, own) in enumerate(named, 1):
        values = np.asarray(own)
        heading = (
            ""
            if name is None
            else cells.tidy(as_text(name, Format()) if isinstance(name, bytes) else str(name))
        )
        column, mask = Column(heading, position, "numbers", values), np.ma.getmask(own)
        if values.dtype.kind in "biufm":
            seconds = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
            column.values = np.where(mask, np.nan, seconds.astype(float))
            if loses_digits(column.values):
                exact = np.asarray(own, object)
                column.written = np.where(mask, "", [as_text(x, given) for x in exact]).astype(
                    object
                )
        else:
            items = own if isinstance(own, list | tuple) else values  # NumPy would make all text
            items = values.astype(str) if values.dtype.kind == "M" else items
            column.values = np.where(mask, "", np.array([as_text(x, given) for x in items], object))
            column.settle(given.decimal, is_label=given.is_label(column.name))
        columns.append(column)
    return Sheet(columns, np.arange(1, shape[0] + 1), decimal=given.decimal)


def _from_arrow(column: Any) -> np.ndarray:
    import pyarrow

    kind = column.type
    if pyarrow.types.is_nested(kind):
        return np.full(len(column), "[a list or a record]")
    if pyarrow.types.is_dictionary(kind):  # NumPy would take a null for one of the categories
        return _from_arrow(column.cast(kind.value_type))
    if pyarrow.types.is_time(kind):  # Python's times have no nanoseconds
        column = column.cast(pyarrow.string())
    if pyarrow.types.is_integer(kind):  # with a null they would become floats, and lose digits
        return np.ma.array(np.asarray(column.fill_null(0)), mask=np.asarray(column.is_null()))
    return np.asarray(column)


def as_text(value: Any, given: Format) -> str:
    """A stored value as a cell of text in the table's style."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if not isinstance(value, str) and str(value) in ("None", "nan", "NaT", "<NA>", "--"):
        return ""
    is_number = isinstance(value, float | np.floating | decimal.Decimal)
    return str(value).replace(".", given.decimal or ".") if is_number else str(value)
