import gzip
import io
import sys
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.data import decoding, delimited, sheet

LOSSES = np.random.default_rng(0).pareto(2.0, (30, 2)).round(4)


def with_column(heading, cells):
    lines = (f"{cell},{a},{b}\n" for cell, (a, b) in zip(cells, LOSSES, strict=True))
    return f"{heading},a,b\n" + "".join(lines)


def test_a_table_is_taken_wherever_an_array_is(saved):
    table = jb.read_table(saved("a,b\n1,2\n3,5\n"))
    assert (table.names, table.notes, len(table)) == (("a", "b"), (), 2)
    assert jb.Bootstrap(table).means.tolist() == [2.0, 3.5]
    assert jb.Replay(table).table.tolist() == [[1.0, 2.0], [3.0, 5.0]]
    assert jb.read_table(table, columns=["b", "a"]).values.tolist() == [[2.0, 1.0], [5.0, 3.0]]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("round", range(30)),
        ("Time (s)", np.arange(30) / 4),
        ("hour", np.arange(30) % 24),
        ("", np.random.default_rng(0).permutation(30)),
        ("Lauf", range(1, 31)),
        ("Lauf", [*range(15), *range(15)]),
        ("Lauf", np.random.default_rng(0).permutation(30)),
        ("jour", range(45300, 45330)),
        ("seen", 1.7e12 + np.random.default_rng(0).integers(10**7, size=30)),
        ("when", [20240101 + i + 70 * (i > 20) for i in range(30)]),
        ("when", [f"{i + 1}.01.2024" for i in range(30)]),
        ("when", [f"12:{i:02}" for i in range(30)]),
        ("from", [f"192.168.100.{100 + i}" for i in range(30)]),
        ("weather", ["sun", "rain", "fog"] * 10),
        ("Total", LOSSES.sum(1)),
    ],
)
def test_what_is_no_arm_is_left_out_and_named(heading, cells, saved):
    path = saved(with_column(heading, cells))
    with pytest.warns(UserWarning, match="left out") as caught:
        table = jb.read_table(path)
    assert repr(heading or "column 1") in str(caught[0].message)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(table.values, LOSSES)


def test_an_unknown_clock_must_be_settled(saved):
    path = saved(with_column("elapsed", LOSSES[:, 0].cumsum()))
    with pytest.raises(ValueError, match=r"keeps moving one way.*exclude=\['elapsed'\]"):
        jb.read_table(path)
    assert jb.read_table(path, exclude=["elapsed"]).names == ("a", "b")
    assert jb.read_table(path, columns=["elapsed", "b"]).names == ("elapsed", "b")


def test_a_doubtful_column_is_kept_with_a_warning(saved):
    with pytest.warns(UserWarning, match="took 'T' for arms"):
        assert jb.read_table(saved(with_column("T", LOSSES.sum(1)))).names == ("T", "a", "b")
    for cells in ([5, 7, 8], [0.1, 0.2, 0.3], [1, 2]):
        with pytest.warns(UserWarning, match="took 'k' for arms"):
            jb.read_table({"k": cells, "a": [5, 2, 4][: len(cells)], "b": [1, 3, 2][: len(cells)]})


def test_rounds_that_repeat_are_not_rows_of_a_wide_table(saved):
    table = jb.read_table(saved("round,node,ms\n1,1,.5\n1,2,.6\n2,1,.1\n2,2,.3\n"))
    assert (table.names, table.values.tolist()) == (("1", "2"), [[0.5, 0.6], [0.1, 0.3]])
    with pytest.warns(UserWarning, match="read a log.* 'ms' for each 'node'"):
        jb.read_table(saved("round,node,ms\n1,1,.5\n1,2,.6\n2,3,.1\n2,4,.3\n3,1,.1\n3,5,.1\n"))
    text = "year,month,a,b\n2020,1,.5,.2\n2020,2,.1,.3\n2021,1,.4,.1\n2021,2,.2,.2\n"
    assert jb.read_table(saved(text), quiet=True).names == ("a", "b")


@pytest.mark.parametrize("label", ["Total", "", "31"])
def test_a_row_of_totals_is_left_out(label, saved):
    text = with_column("round", range(30)) + "{},{},{}\n".format(label, *LOSSES.sum(0))
    with pytest.warns(UserWarning, match="left out row 32"):
        np.testing.assert_array_equal(jb.read_table(saved(text)).values, LOSSES)


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ("0,1\n0.5,0.2\n0.1,0.3\n", ("0", "1"), 2),
        (",0,1\n0,5,2\n1,1,3\n", ("0", "1"), 2),
        ("round,10,20\n1,5,2\n2,1,3\n", ("10", "20"), 2),
        ("date,10,20\n2024-01-01,5,2\n2024-01-02,1,3\n", ("10", "20"), 2),
        ("0,1\n1,0\n1,1\n", ("column 1", "column 2"), 3),
        ("1,5;2,5\n0,5;7,5\n", ("column 1", "column 2"), 2),
    ],
)
def test_headers_of_numbers(text, names, rows, saved):
    table = jb.read_table(saved(text), quiet=True)
    assert (table.names, len(table)) == (names, rows)


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ("a;b\n1.234;987\n12;2.500\n", "decimal=','", {"decimal": ","}, [1234, 987]),
        ("a\tb\n1,234\t987\n12\t2,500\n", "decimal=','", {"decimal": ","}, [1.234, 987]),
        ('a,b\n"1,234",987\n12,5\n', "decimal='.'", {"decimal": "."}, [1234, 987]),
        ("7,9\n" + "0.5,0.25\n" * 6, "header=True", {"header": True}, [0.5, 0.25]),
        ("7,9\n" + "0.5,0.25\n" * 6, "header=False", {"header": False}, [7, 9]),
        ("x,9\n0.5,0.25\n1,2\n", "header=True", {"header": True}, [0.5, 0.25]),
        ("Source,lab\na,b\n1.5,2\n4,5\n", "skip_rows=1", {"skip_rows": 1}, [1.5, 2]),
        ("a,b\n7,5,2,5\n3,5,4,5\n", "skip_rows=1", {"skip_rows": 1}, [7, 5, 2, 5]),
        (
            "day,host,ping,load\n1,x,0.5,9.5\n1,y,0.7,8.5\n2,x,0.1,7.5\n2,y,0.2,9.5\n",
            r"long=\['day', 'host', 'ping'\]",
            {"long": ["day", "host", "ping"]},
            [0.5, 0.7],
        ),
        (
            "1,1,0.5\n1,2,0.7\n2,1,0.1\n2,2,0.2\n3,1,0.4\n3,2,0.3\n",
            "long=",
            {"long": ["column 1", "column 2", "column 3"]},
            [0.5, 0.7],
        ),
        (b"\xc3\xa9,\xe9\n1,2\n", "mixes UTF-8.*encoding=", {"encoding": "cp1252"}, [1, 2]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(text, message, options, first, saved):
    with pytest.raises(ValueError, match=message):
        jb.read_table(saved(text))
    assert jb.read_table(saved(text), quiet=True, **options).values[0].tolist() == first


@pytest.mark.parametrize("place", [0, 700])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1.5,", ", column 'b': the cell is empty"),
        ("oops,2.5", ", column 'a': 'oops' is not a finite"),
        ("1.5,inf", ", column 'b': 'inf' is not a finite"),
        ("1.5,1e999", ", column 'b': '(inf|1e999)' is not a finite"),
        ("nan,2.5", ", column 'a': 'nan' is not a finite"),
        ("1.5,1_0", ", column 'b': '1_0' is not a finite"),
        ('1.5,"2,5"', ", column 'b': '2,5' is not a finite"),
        ("1.5", " has 1 cell.*column 'b' is missing"),
        ("1.5,2.5,3.5", " has 3 cell.*column 3 is one too many"),
    ],
)
def test_a_bad_row_is_located_or_dropped(line, message, place, saved, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 1000)
    lines = ["0.5,0.25"] * 800
    lines[place:place] = ["", line]
    path = saved("a,b\n" + "\n".join(lines))
    with pytest.raises(ValueError, match=f"table.csv: row {place + 3}{message}.*drop_bad_rows"):
        jb.read_table(path)
    with pytest.warns(UserWarning, match="dropped 1 "):
        assert jb.read_table(path, drop_bad_rows=True).values.tolist() == [[0.5, 0.25]] * 800


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,node 3\n", "no rows"),
        ("a\n1.5\n2.5\n", "at least 2 arms, but found 'a'"),
        ("a,b\n1,2\n3,4,5\n", "row 3 has 3 cell"),
        ("a,a\n1,2\n", "more than one column is named 'a'"),
        ("a,b,c\n5 ms,1,2\n7 ms,3,1\n", r"row 2, column 'a'.*exclude=\['a'\]"),
        ("a,b,c\n" + ",1,2\n" * 300 + "5,1,2\n", "row 2, column 'a': the cell is empty"),
        ('a,b,note\n1,2,"x\n3,4,y\n5,6,z\n', "row 2, column 3: a quote is left open"),
        ("a;b\n" + "1;2\n" * 300 + "1,234;2\n", "row 302.*decimal=','"),
        (gzip.compress(b"a,b\n1,2\n" * 9, mtime=0)[:-9], "damaged or cut short"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or encrypted Excel"),
        (b"PK\x03\x04 no more", "damaged"),
        (b"PAR1 no more", "damaged"),
        ("round,arm,value\n1,x,1\n1,y,2\n1,x,3\n", "rows 2 and 4 both give arm 'x' in round '1'"),
        ("round,arm,value\n1,x,1\n1,y,2\n2,x,3\n", r"round '2' \(row 4\) has no value for arm 'y'"),
        ("round,arm,value\n1,x,1\n1,,2\n", "row 3, column 'arm': the cell is empty"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_unusable_files(content, message, saved):
    with pytest.raises(ValueError, match=message):
        jb.read_table(saved(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": "gains"}, "values must be one of"),
        ({"columns": ["a", "z"]}, "columns names 'z'.*'a', 'b'"),
        ({"long": "abc"}, "long must name three"),
        ({"delimiter": ";;"}, "delimiter must be one"),
        ({"encoding": "klingon"}, "encoding must name one"),
        ({"values": "prices"}, "'b' is 0 in round 2"),
    ],
)
def test_bad_options(options, message, saved):
    with pytest.raises(ValueError, match=message):
        jb.read_table(saved("a,b\n1,2\n3,0\n"), **options)


def test_long_form_orders_rounds_by_time_and_keeps_names_as_written(saved):
    text = (
        "arm,day,value\n3.10,13/02/2024,1\n3.1,13/02/2024,2\n3.1,31/01/2024,3\n3.10,31/01/2024,4\n"
    )
    table = jb.read_table(saved(text))
    assert (table.names, table.values.tolist()) == (("3.10", "3.1"), [[4, 3], [1, 2]])
    with pytest.warns(UserWarning, match="kept the rounds in the order"):
        jb.read_table(saved(text.replace("13/02", "01/02").replace("31/01", "02/01")))


def test_long_form_drops_whole_rounds(saved):
    text = "t,arm,reward\n1,x,1\n1,y,2\n2,x,?\n2,y,4\n10,y,6\n10,x,5\n3,x,7\n"
    with pytest.warns(UserWarning, match=r"values='rewards'.*dropped 1 row.* 2 round"):
        assert jb.read_table(saved(text), drop_bad_rows=True).values.tolist() == [[1, 2], [5, 6]]


@pytest.mark.parametrize("day", ["2024-01-0{}", "2{}/01/2024 09:30", "170000000{}"])
def test_rewards_and_prices_become_losses(day, saved):
    path = saved(f"at,a,b\n{day.format(3)},50,8\n{day.format(2)},200,4\n{day.format(1)},100,8\n")
    with pytest.warns(UserWarning, match="reversed the rows"):
        prices = jb.read_table(path, values="prices")
    np.testing.assert_allclose(prices.values, np.log(2) * np.array([[-1, 1], [2, -1]]))
    assert jb.read_table(path, values="rewards", quiet=True).values[0].tolist() == [-100, -8]


def test_binary_formats_and_frames(tmp_path):
    frame = pd.DataFrame(LOSSES, pd.date_range("2024-01-01", periods=30), ["a", "b"])
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", startrow=2, startcol=1)
    np.savez(tmp_path / "named.npz", losses=LOSSES, names=["a", "b"])
    np.savez_compressed(tmp_path / "columns.npz", a=LOSSES[:, 0], b=LOSSES[:, 1])
    np.save(tmp_path / "records.npy", frame.to_records(index=False))
    long = frame.rename_axis("date").reset_index().melt("date")
    in_memory = frame, frame.astype(str), frame.astype("Float64"), long, long.set_index("date")
    for source in [*tmp_path.iterdir(), *in_memory]:
        table = jb.read_table(source, quiet=True)
        assert table.names == ("a", "b")
        np.testing.assert_array_equal(table.values, LOSSES)
    np.save(tmp_path / "t.npy", LOSSES)
    for source in (tmp_path / "t.npy", LOSSES, LOSSES.tolist()):
        np.testing.assert_array_equal(jb.read_table(source).values, LOSSES)


def test_bad_arrays_and_frames(tmp_path):
    np.save(tmp_path / "t.npy", np.array([[{}, 1]], object))
    for source, message in [
        (tmp_path / "t.npy", "pickled"),
        ([1.0, 2.0], r"\[rows, columns\]"),
        ([[1.0, 2.0], [1.0]], "same length"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 4), "row 2, column 'column 2'"),
        (pd.DataFrame({"a": [1, None], "b": [1, 2]}, dtype="Int64"), "row 2, column 'a'"),
    ]:
        with pytest.raises(ValueError, match=message):
            jb.read_table(source)


def test_workbooks(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for title, last in (("May", [987, 2.345]), ("June", [987])):
        page = book.create_sheet(title)
        for row in (["a", "b"], [1.234, 5], last):
            page.append(row)
    book.save(path)
    with pytest.raises(ValueError, match="'May', 'June'; choose one, as with sheet='May'"):
        jb.read_table(path)
    for decimal in (None, ","):
        table = jb.read_table(path, sheet="May", decimal=decimal)
        assert table.values.tolist() == [[1.234, 5], [987, 2.345]]
    with pytest.raises(ValueError, match="row 3, column 'b': the cell is empty"):
        jb.read_table(path, sheet="June")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install openpyxl"):
        jb.read_table(path)


def test_text_needs_no_optional_package(saved, monkeypatch):
    for name in ("pandas", "openpyxl"):
        monkeypatch.setitem(sys.modules, name, None)
    assert jb.read_table(saved("a,b\n1,2\n")).values.tolist() == [[1, 2]]


def test_too_large_a_table_is_refused_before_it_is_parsed(saved, monkeypatch, tmp_path):
    monkeypatch.setattr(delimited, "_parse_fast", None)
    header = io.BytesIO()
    declared = {"descr": "|i1", "fortran_order": False, "shape": (10**7 + 1, 10)}
    np.lib.format.write_array_header_1_0(header, declared)
    million = gzip.compress(b"0,0,0,0,0,0,0,0,0,0\n" * 10**5)
    for content in (header.getvalue(), million * 101):
        with pytest.raises(ValueError, match="limit of 100,000,000 cells"):
            jb.read_table(saved(content))
    monkeypatch.setattr(sheet, "MAX_CELLS", 59)
    pd.DataFrame(LOSSES, columns=["a", "b"]).to_parquet(tmp_path / "t.parquet")
    np.savez(tmp_path / "t.npz", LOSSES)
    for source in (tmp_path / "t.parquet", tmp_path / "t.npz", LOSSES):
        with pytest.raises(ValueError, match="limit of 59 cells"):
            jb.read_table(source)


def test_too_many_bytes_are_refused_in_little_memory(saved, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 10**8)
    path = saved(gzip.compress((b"1.5".ljust(500, b"0") + b",2\n") * 10**4) * 25)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of 100,000,000 bytes"):
            jb.read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()


def test_a_header_longer_than_a_block(saved, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 1000)
    names = [f"{'shelf/' * 200}{i}" for i in range(300)]
    values = np.random.default_rng(0).uniform(1, 9, (2, 300)).round(2)
    table = jb.read_table(saved(pd.DataFrame(values, columns=names).to_csv(index=False, sep=";")))
    assert (list(table.names), table.values.tolist()) == (names, values.tolist())


def test_a_path_may_start_from_home(saved, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    saved("a,b\n1,2\n")
    assert jb.read_table("~/table.csv").values.tolist() == [[1, 2]]
