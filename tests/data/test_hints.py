"""Every option that an error suggests leads to a table."""

import ast
import gzip
import io
import re

import numpy as np
import pytest

import jaxbandit as jb

HINT = re.compile(r"\b([a-z_]+)=(\['.*?'\]|'[^']*'|\w+)")
CLOCK = "".join(f"{i**1.5:.2f},{i * 7 % 5}.5,{i * 3 % 7}.5\n" for i in range(12))


def two_arrays():
    content = io.BytesIO()
    np.savez(content, may=np.eye(2), june=np.eye(3))
    return content.getvalue()


FILES = [
    ("a,b\n1.5,\n2.5,1\n3,4\n", {"drop_bad_rows"}),
    ("a,b\n1.5,2\n2.5\n3,4\n", {"drop_bad_rows"}),
    ("a,b,c\n1.5,,2.5\n,2.5,3.1\n2.5,1.1,\n", set()),
    ("a,b\n1.5,2\n2.5\n3,4,\n,1\n", {"drop_bad_rows"}),
    ("a,b\n1.5,\n2.5\n,4\n", set()),
    ("a,b\n5 ms,1\n7 ms,3\n", set()),
    ("a,b,c,d\n5 ms,1,2,4%\n7 ms,3,1,2%\n", {"exclude"}),
    ("a,b,c\n,1,2\n,3,1\n5,2,2\n", {"exclude", "drop_bad_rows"}),
    ("a,b\n1.5,2\n3,4\n\nc,d\n7,8\n9,1\n", {"drop_bad_rows"}),
    ("a,b\n1.5,2\n3,4\na,b\n7,8\n", {"drop_bad_rows"}),
    ('a,b\n1.5,2.5\n3.5,"2,5"\n0.5,1.5\n', {"drop_bad_rows"}),
    ("a,b\n" + "1,2\n" * 300 + '"1,234",2\n', {"decimal", "drop_bad_rows"}),
    ("a;b\n1.234;987\n12;2.500\n", {"decimal"}),
    ("a\tb\n" + "1\t2\n" * 300 + "1.234\t2\n", {"decimal"}),
    ("7,9\n" + "0.5,0.25\n" * 6, {"header"}),
    ("x,9\n0.5,0.25\n1,2\n", {"header"}),
    ("Source,lab\na,b\n1.5,2\n4,5\n", {"skip_rows", "drop_bad_rows"}),
    ("a,b\n7,5,2,5\n3,5,4,5\n", {"skip_rows"}),
    ("elapsed,a,b\n" + CLOCK, {"exclude", "columns"}),
    ("elapsed,a,total\n" + CLOCK, {"columns"}),
    ("day,a\n1,5\n2,3\n", {"columns"}),
    ("a\n1\n2\n", set()),
    ("day,host,ping,load\n1,x,0.5,9.5\n1,y,0.7,8.5\n2,x,0.1,7.5\n2,y,0.2,9.5\n", {"long"}),
    ("arm,ping,load\nx,0.5,9.5\ny,0.7,8.5\nx,0.1,7.5\n", {"log"}),
    ("round,arm,value\n1,x,1\n1,y,2\n1,x,3\n", {"log"}),
    ("round,arm,value\n1,x,1\n1,y,2\n2,x,3\n", {"log", "drop_bad_rows"}),
    ("round,arm,value\n1,x,1\n1,y,2\n2,x,3\n2,z,4\n", {"log"}),
    ("arm,value\nx,1\ny,\nx,3\n", set()),
    ("arm,value,propensity\nx,1,50\ny,2,50\nx,3,50\n", {"exclude"}),
    (b"\xc3\x81,\xe9\n1,2\n", {"encoding"}),
    (two_arrays(), {"sheet"}),
    (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-9], set()),
]


def hints(error):
    return [(name, ast.literal_eval(value)) for name, value in HINT.findall(str(error))]


@pytest.mark.parametrize(("content", "expected"), FILES, ids=range(len(FILES)))
def test_every_hint_works(content, expected, saved):
    path = saved(content)
    with pytest.raises(ValueError, match=r"table\.csv") as caught:
        jb.read_table(path)
    assert {name for name, _ in hints(caught.value)} == expected
    for name, value in hints(caught.value):
        # A first row of mixed cells that is no header is a bad row.
        options = {name: value} | ({"drop_bad_rows": True} if value is False else {})
        assert len(jb.read_table(path, quiet=True, **options).names) >= 2


@pytest.mark.parametrize("given", [{"values": "prices"}, {"replay": True}], ids=str)
@pytest.mark.parametrize(
    "content",
    [
        "round,arm,value\n1,x,1\n1,y,2\n2,x,3\n2,y,4\n3,x,5\n3,y,2\n4,x,3\n",
        "round,arm,value\n1,x,1\n1,y,2\n1,x,3\n",
        "arm,ping,load\nx,0.5,9.5\ny,0.7,8.5\nx,0.1,7.5\n",
        "ad,y\n1,2.5\n2,0.5\n2,1.5\n1,3.5\n",
    ],
    ids=range(4),
)
def test_a_log_is_not_suggested_where_rounds_are_needed(content, given, saved):
    def suggested(**options):
        try:
            return dict(
                hints("; ".join(jb.read_table(saved(content), quiet=True, **options).notes))
            )
        except ValueError as error:
            return dict(hints(error))

    assert "log" in suggested()
    offered = suggested(**given)
    assert offered.keys() == suggested().keys() - {"log"}
    if offered:
        assert jb.read_table(saved(content), quiet=True, **given, **offered).names == ("x", "y")


@pytest.mark.parametrize(
    ("content", "given"),
    [
        ("a,b,c,d\n5 ms,1,2,7\n7 ms,3,1,2\n", {"exclude": ["d"]}),
        ("a,b,c,d\n5 ms,1,2,7\n7 ms,3,1,2\n", {"columns": ["a", "b", "c"]}),
        ("who,y,q\nx,1,50\ny,2,50\nx,3,50\n", {"log": ["who", "y", "q"]}),
        ("k,who,y\n1,x,1\n1,y,2\n2,x,3\n", {"long": ["k", "who", "y"]}),
    ],
    ids=range(4),
)
def test_a_hint_works_beside_the_options_already_given(content, given, saved):
    with pytest.raises(ValueError, match="=") as caught:
        jb.read_table(path := saved(content), **given)
    for name, value in hints(caught.value):
        assert len(jb.read_table(path, quiet=True, **given | {name: value}).names) == 2


def test_the_hints_for_prices_and_features_work(saved):
    with pytest.raises(ValueError, match="must be positive") as caught:
        jb.read_table(path := saved("a,b\n.1,-.2\n.3,.1\n"), values="prices")
    assert jb.read_table(path, **dict(hints(caught.value))).values[0].tolist() == [-0.1, 0.2]
    with pytest.raises(ValueError, match="empty") as caught:
        jb.read_features(path := saved("arm,x,y\na,1,\nb,2,3\n"), "ab")
    assert jb.read_features(path, "ab", **dict(hints(caught.value))).tolist() == [[1], [2]]


def test_the_suggested_roles_are_the_likely_ones(saved):
    rows = "fast,maze,3.5,7\nfast,grid,1.5,7\nfast,ring,2,7\nslow,maze,9.5,7\nslow,grid,4.5,7\n"
    with pytest.raises(ValueError, match=r"long=\['map', 'solver', 'seconds'\]"):
        jb.read_table(saved(f"solver,map,seconds,cores\n{rows}slow,ring,6,7\n"))
