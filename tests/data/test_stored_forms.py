"""JSON Lines, and the rarer corners of the binary formats."""

import bz2
import datetime
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest

import jaxbandit as jb
from tests.data.test_misreads import VALUES, read, workbook

LINES = pd.DataFrame(VALUES, columns=["a", "b"]).to_json(orient="records", lines=True)


def test_json_lines(saved):
    windows = LINES.replace("\n", "\r\n\r\n")
    for content in (
        LINES,
        LINES.rstrip(),
        gzip.compress(LINES.encode()),
        windows.encode("utf-8-sig"),
        windows.encode("utf-16"),
    ):
        assert read(saved(content)) == VALUES
    assert read(saved("A title\n" + LINES), skip_rows=1) == VALUES


def test_a_log_in_json_lines_with_nested_contexts_and_a_gap(saved):
    row = '{"arm": %d, "loss": %s, "user": {"age": %d}, "tags": ["x"]}\n\n'
    first = 23851234567890001
    path = saved(row % (first, 1.5, 30) + row % (first, "null", 40) + row % (first + 1, 2, 50))
    with pytest.raises(ValueError, match="row 3, column 'loss'"):
        jb.read_table(path)
    table = jb.read_table(path, contexts=["user.*"], drop_bad_rows=True, quiet=True)
    assert table.names == (str(first), str(first + 1))
    assert (table.log.losses.tolist(), table.contexts.tolist()) == ([1.5, 2], [[30], [50]])


@pytest.mark.parametrize(
    "content",
    [
        "[1.5, 2, 3, 4]\n[3, 4, 5, 6]\n",
        '["a", "b", "c", "d"]\n[3, 4, 5, 6]\n',
        *(
            pd.DataFrame(VALUES).to_json(orient=x)
            for x in ("columns", "records", "values", "split")
        ),
        pd.DataFrame(VALUES).to_json(orient="records", indent=2),
        LINES[:-5],
    ],
)
def test_other_json_is_refused_as_json(content, saved):
    with pytest.raises(ValueError, match="JSON Lines"):
        read(saved(content))


def test_numbers_that_json_lacks_are_gaps(saved):
    path = saved(LINES + '{"a": NaN, "b": 1}\n{"a": 1, "b": -Infinity}\n')
    assert read(path, drop_bad_rows=True) == VALUES


def test_an_error_in_json_lines_names_its_row(saved):
    with pytest.raises(ValueError, match="in row 6"):
        read(saved(LINES + '\n{"a": "timeout", "b": 1}\n'))


def test_a_heading_in_brackets_is_not_json(saved):
    assert read(saved("[a],[b]\n1.5,2.5\n3.5,1.5\n")) == VALUES[:2]


def test_arrow_columns_of_any_type():
    seconds = [datetime.timedelta(seconds=row[0]) for row in VALUES]
    columns = {
        "a": [*seconds[:3], None],
        "b": [row[1] for row in VALUES],
        "lists": [[1, 2], [3], [], None],
        "clock": pyarrow.array([1, 2, 3, 4], pyarrow.time64("ns")),
    }
    assert read(pyarrow.table(columns), drop_bad_rows=True) == VALUES[:3]
    assert read({"a": seconds, "b": columns["b"]}) == VALUES
    with pytest.raises(ValueError, match="more than one column"):
        read(pyarrow.table(list(np.transpose(VALUES)), names=["a", "a"]))


def test_names_stored_as_bytes():
    arms = ["Malmö".encode(), b"Lima", b"Lima"]
    for column in (pyarrow.array(arms), np.array(arms)):
        table = jb.read_table({"arm": column, "loss": [1.5, 2.5, 0.5]}, quiet=True)
        assert table.names == ("Malmö", "Lima")


def test_bzip2_at_any_level(saved):
    for level in (1, 6):
        assert read(saved(bz2.compress(LINES.encode(), level))) == VALUES


def test_a_structured_array_with_a_long_header(saved):
    values, content = np.random.default_rng(0).random((12, 500)), io.BytesIO()
    np.save(content, values.view([(f"arm_number_{arm}", float) for arm in range(500)])[:, 0])
    assert read(saved(content.getvalue())) == values.tolist()


def test_workbooks_of_other_programs(saved):
    def changed(old, new):
        content = io.BytesIO()
        usual = zipfile.ZipFile(io.BytesIO(workbook([["a", "b"], *VALUES])))
        with usual, zipfile.ZipFile(content, "w") as other:
            for name in usual.namelist():
                other.writestr(name.replace(old, new), usual.read(name).decode().replace(old, new))
        return saved(content.getvalue())

    assert read(changed("workbook.xml", "workbook2.xml")) == VALUES
    with pytest.raises(ValueError, match="Strict"):
        read(
            changed("schemas.openxmlformats.org/spreadsheetml", "purl.oclc.org/ooxml/spreadsheetml")
        )
