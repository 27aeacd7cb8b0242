"""Reading JSON Lines, which has an object on each line, through pyarrow."""

import io
import json
import re
from typing import IO

import numpy as np

from jaxbandit.data import decoding
from jaxbandit.data.in_memory import from_memory
from jaxbandit.data.sheet import Format, Sheet, require_size

_ADVICE = 'a row must be one object on one line, such as {"arm": "a", "loss": 1.5}'


def is_json(file: IO[bytes], given: Format) -> bool:
    encoding = decoding.marked_encoding(file) if given.encoding is None else "latin-1"
    file.seek(0)
    start = file.read(4096).decode(encoding, "ignore").replace("\0", "").lstrip("\ufeffï»¿ÿþ")
    line = "".join(start.split("\n", given.skip_rows)[given.skip_rows :]).lstrip()
    if re.match(r'\{\s*"[^"\n]*"\s*:|\[\s*(\[|\{\s*")', line):
        return True
    # A heading may start with a bracket too, as "[ms] a" does.
    try:
        return line.startswith("[") and isinstance(json.loads(line.splitlines()[0]), list)
    except ValueError:
        return bool(re.match(r"\[[-+\d\s.,eE]*,[-+\d\s.,eE]*(\]\s*)?$|\[\s*\n", line))


def read_json_lines(file: IO[bytes], given: Format) -> Sheet:
    import pyarrow.json

    encoding, count = given.encoding or decoding.marked_encoding(file), decoding.count_lines(file)
    try:
        data = b"".join(block.encode() for block in decoding.blocks_of(file, encoding))
    except UnicodeError as error:
        raise ValueError(f"this JSON is not valid {encoding} ({error}); save it as UTF-8") from None
    data = data.removeprefix("\ufeff".encode()).split(b"\n", given.skip_rows)[-1]
    # Python's json module writes these, though JSON has no such numbers.
    data = re.sub(rb'":\s*-?(NaN|Infinity)(?=\s*[,}])', b'":null', data)
    lengths = np.array([len(line.strip()) for line in io.BytesIO(data)])
    rows = given.skip_rows + 1 + np.flatnonzero(lengths)
    require_size(count * data.count(b'":', 0, lengths[0]))
    # In one block, so that an error counts rows from the top.
    options = pyarrow.json.ReadOptions(block_size=min(len(data) + 1, 2**30))
    try:
        table = pyarrow.json.read_json(pyarrow.BufferReader(data), options)
    except pyarrow.ArrowException as error:
        message = re.sub(
            r"(?<=in row )\d+", lambda row: str(rows.take(int(row[0]), mode="clip")), str(error)
        )
        raise ValueError(
            f"this is not a table in JSON Lines ({message}); {_ADVICE}, with null for a gap"
        ) from None
    is_nested = any(map(pyarrow.types.is_nested, table.schema.types))
    if len(table) != len(rows) or (len(table) == 1 and is_nested):
        raise ValueError(f"this is JSON, but not JSON Lines; {_ADVICE}")
    while any(map(pyarrow.types.is_struct, table.schema.types)):
        table = table.flatten()
    sheet = from_memory(table, given)
    sheet.rows = rows
    return sheet
