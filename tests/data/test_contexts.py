import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb

RANDOM = np.random.default_rng(0)
WIDE = pd.DataFrame(RANDOM.random((30, 4)).round(4) + 1, columns=["x_1", "a", "x_2", "b"])
LOG = WIDE[["x_1", "x_2"]].assign(
    server=RANDOM.choice(["oslo", "lima"], 30), latency=WIDE.a, propensity=WIDE.b / 2
)
KNOWN = WIDE[["x_1", "x_2"]].to_numpy()


def read(source, contexts=("x_*",), **options):
    return jb.read_table(source, contexts=contexts, quiet=True, **options)


def test_contexts_are_no_arms(saved):
    table = read(saved(WIDE.to_csv(index=False)))
    assert (table.names, table.context_names, table.log) == (("a", "b"), ("x_1", "x_2"), None)
    np.testing.assert_array_equal(table.values, WIDE[["a", "b"]])
    np.testing.assert_array_equal(table.contexts, KNOWN)
    assert read(WIDE, ["x_2", "x_*"]).context_names == ("x_2", "x_1")
    assert read(WIDE, "*", columns=["a", "b"], exclude=["x_1"]).context_names == ("x_2",)
    assert read(WIDE.rename(columns={"x_1": "x[1]"}), "x[1]").context_names == ("x[1]",)
    assert read(WIDE, ()).contexts is None


def test_a_table_that_is_read_again_keeps_its_contexts():
    table = jb.read_table(read(WIDE), values="rewards")
    np.testing.assert_array_equal(table.values, -WIDE[["a", "b"]])
    np.testing.assert_array_equal(table.contexts, KNOWN)


def test_contexts_follow_their_rows_when_rows_are_reversed_or_dropped(saved):
    frame = WIDE.assign(date=pd.date_range("2024-01-01", periods=30))
    frame.loc[3, "x_2"] = np.nan
    lines = frame[::-1].to_csv(index=False).splitlines()
    path = saved("\n".join([*lines[:-1], "1.5"]))
    table = read(path, drop_bad_rows=True)
    np.testing.assert_array_equal(table.values, WIDE[["a", "b"]].drop([0, 3]))
    np.testing.assert_array_equal(table.contexts, np.delete(KNOWN, [0, 3], 0))
    with pytest.raises(ValueError, match=r"row 4, column 'x_2'.*drop_bad_rows"):
        read(frame)


def test_a_return_goes_with_the_context_before_it():
    np.testing.assert_array_equal(read(WIDE, values="prices").contexts, KNOWN[:-1])


def test_a_log_keeps_its_rows_in_order():
    frame = LOG.assign(x_1=LOG.x_1.mask(LOG.index == 4))
    table, kept = read(frame, values="rewards", drop_bad_rows=True), LOG.drop(4)
    np.testing.assert_array_equal(np.array(table.names)[table.log.arms], kept.server)
    np.testing.assert_array_equal(table.log.losses, -kept.latency)
    np.testing.assert_array_equal(table.log.propensities, kept.propensity)
    np.testing.assert_array_equal(table.contexts, kept[["x_1", "x_2"]])
    assert read(LOG, exclude=["propensity"]).log.propensities is None


def test_a_long_table_has_one_context_a_round():
    long = WIDE.assign(round=range(30)).melt(["round", "x_1", "x_2"], var_name="arm")[::-1]
    np.testing.assert_array_equal(read(long).contexts, KNOWN)
    with pytest.raises(ValueError, match="'x_3' differs between the arms"):
        read(long.assign(x_3=long.value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contexts": ["y_*"]}, "no column matches"),
        ({"contexts": ["latency"], "log": ["server", "latency"]}, "another option names it"),
        ({"contexts": ["server"]}, "get_dummies"),
    ],
)
def test_contexts_that_cannot_be_used(options, message):
    with pytest.raises(ValueError, match=message):
        read(LOG, **options)
