"""Which column is the arm, the value and the propensity."""

import numpy as np
import pandas as pd
import pyarrow
import pytest

import jaxbandit as jb
from jaxbandit.data import decoding
from tests.data.test_hints import hints

RANDOM = np.random.default_rng(0)
ARMS = RANDOM.integers(3, size=120)
NAMES = np.array(["oslo", "lima", "pune"])[ARMS]
VALUES, OTHER, CHANCES = RANDOM.uniform(0.05, 1, (3, 120)).round(4)
BITS = RANDOM.integers(2, size=120)


def read(source, **options):
    return jb.read_table(source, quiet=True, **options)


def both_ways(**columns):
    """The order of the columns settles nothing."""
    return [columns, dict(reversed(columns.items()))]


def refusal(source, **options):
    with pytest.raises(ValueError, match="=") as caught:
        read(source, **options)
    return str(caught.value), dict(hints(caught.value))


def assert_decisions(table, names=NAMES, losses=VALUES):
    np.testing.assert_array_equal(np.array(table.names)[table.log.arms], np.asarray(names, str))
    np.testing.assert_array_equal(table.log.losses, losses)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        *(("propensity", x) for x in ("churn_propensity", "probability", "propensity_0", "pscore")),
        ("logging_propensity", "target_propensity"),
        ("logged_probability", "click_probability"),
        ("Behaviour policy prob", "p"),
        ("prob_of_chosen_arm", "age"),
    ],
)
def test_the_propensity_is_that_of_the_choice(right, wrong):
    for source in both_ways(arm=NAMES, loss=VALUES, **{right: CHANCES, wrong: OTHER}):
        for options in ({}, {"log": ["arm", "loss"]}):
            np.testing.assert_array_equal(read(source, **options).log.propensities, CHANCES)


@pytest.mark.parametrize(
    "headings",
    [
        ["churn_propensity"],
        ["target_propensity"],
        ["pscore", "action_prob"],
        ["probability", "my_propensity"],
    ],
)
def test_a_propensity_in_doubt_is_asked_for(headings):
    source = {"arm": NAMES, "loss": VALUES} | dict(zip(headings, [CHANCES, OTHER], strict=False))
    message, offered = refusal(source)
    assert all(repr(heading) in message for heading in headings)
    np.testing.assert_array_equal(read(source, log=offered["log"]).log.propensities, CHANCES)
    assert read(source, exclude=offered["exclude"]).weights is None


@pytest.mark.parametrize("headings", [("propensity_0", "propensity_1"), ("p_oslo", "p_lima")])
def test_a_propensity_for_each_arm_is_refused(headings):
    source = {"arm": NAMES, "loss": VALUES, headings[0]: CHANCES, headings[1]: 1 - CHANCES}
    _, offered = refusal(source)
    assert offered == {"exclude": list(headings)}
    assert_decisions(read(source, **offered))


def test_another_probability_gives_no_weights_and_a_note():
    table = read({"arm": NAMES, "loss": VALUES, "click_prob": CHANCES})
    assert table.weights is None
    assert "log=['arm', 'loss', 'click_prob']" in "".join(table.notes)


@pytest.mark.parametrize(
    ("meaning", "right", "wrong"),
    [
        ("losses", "loss", "cost"),
        ("losses", "loss", "reward"),
        ("losses", "cost", "revenue"),
        ("losses", "value", "latency"),
        ("rewards", "Reward", "cost"),
        ("rewards", "click", "latency"),
    ],
)
def test_the_value_is_named_for_what_it_means(meaning, right, wrong):
    for source in both_ways(arm=NAMES, **{right: VALUES, wrong: OTHER}):
        losses = VALUES if meaning == "losses" else -VALUES
        assert_decisions(read(source, values=meaning), losses=losses)


@pytest.mark.parametrize(
    ("meaning", "likelier", "other"),
    [
        ("rewards", "revenue", "cost"),
        ("rewards", "profit", "price"),
        ("rewards", "earnings", "loss"),
        ("losses", "latency_ms", "reward"),
        ("losses", "latency", "price"),
    ],
)
def test_a_value_of_the_wrong_sense_is_not_taken(meaning, likelier, other):
    long = {"round": np.arange(120) // 2, "arm": ["a", "b"] * 60}
    for keys, option in (({"arm": NAMES}, "log"), (long, "long")):
        for source in both_ways(**keys, **{likelier: VALUES, other: OTHER}):
            message, offered = refusal(source, values=meaning)
            assert offered[option][-1] == likelier
            assert repr(other) in message


def test_a_cost_is_no_reward_beside_true_and_false():
    source = {"arm": NAMES, "cost": VALUES, "converted": np.where(BITS, "true", "false")}
    _, offered = refusal(source, values="rewards")
    assert_decisions(read(source, values="rewards", log=offered["log"]), losses=-BITS)
    assert "took 'cost' for rewards" in read(source, values="rewards", exclude="converted").notes[0]


def test_a_column_named_arm_wins():
    for source in both_ways(arm=NAMES, action=BITS, item_id=BITS, loss=VALUES):
        assert_decisions(read(source))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"server": NAMES, "status": 200 + 300 * BITS, "latency": VALUES}, ["server", "latency"]),
        ({"ad_id": ARMS, "country": NAMES[::-1], "latency": VALUES}, ["ad_id", "latency"]),
        ({"price": ARMS + 0.99, "revenue": VALUES}, ["price", "revenue"]),
        ({"dose": ARMS + 0.5, "cured": BITS}, ["dose", "cured"]),
        ({"dose": ARMS + 0.5, "pulse": (VALUES * 900).round()}, ["dose", "pulse"]),
        ({"banner": ARMS, "stars": ARMS[::-1] + 2 * BITS}, ["banner", "stars"]),
    ],
)
def test_an_arm_in_doubt_is_asked_for(columns, expected):
    for source in both_ways(**columns, propensity=CHANCES):
        assert refusal(source)[1]["log"] == expected


def test_two_columns_that_each_fill_the_rounds_are_refused():
    hosts, lanes = np.tile(["a", "b"], 60), np.array([["x", "y"], ["y", "x"]])[BITS[:60]].ravel()
    source = {"day": np.arange(120) // 2, "host": hosts, "lane": lanes, "value": VALUES}
    assert "the arm may be 'host' or 'lane'" in refusal(source)[0]
    assert read(source | {"lane": np.char.upper(hosts)}).names == ("a", "b")


@pytest.mark.parametrize("numbers", [(2, 0, 1), (3, 1, 2), (30, 100, 20)])
def test_numbered_arms_are_in_the_order_of_an_array_of_features(numbers):
    arms = np.array(numbers)[ARMS]
    table = read({"arm": arms, "loss": VALUES})
    assert table.names == tuple(map(str, sorted(numbers)))
    assert_decisions(table, arms)


def test_a_long_table_sorts_indices_but_not_sizes():
    for arms, names in (([2, 0, 1], "012"), ([8, 4, 2], "842")):
        table = read({"round": [1, 1, 1, 2, 2, 2], "arm": arms * 2, "value": np.add(arms * 2, 0.5)})
        assert table.names == tuple(names)
        assert table.values[0].tolist() == [int(name) + 0.5 for name in names]


@pytest.mark.parametrize("first", [23851234567890001, 1585123456789000001, 2**64 - 5])
def test_long_ids_stay_apart(first, saved, monkeypatch):
    ids = np.array([first, first + 1, 7], np.uint64)[ARMS]
    frame = pd.DataFrame({"ad_id": ids, "cost": VALUES})
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 200)
    for source in (frame, frame.to_dict("list"), saved(frame.to_csv()), pyarrow.table(frame)):
        assert_decisions(read(source), ids)
    gappy = frame.astype({"ad_id": "UInt64"})
    gappy.loc[0, "ad_id"] = None
    for source in (gappy, saved(gappy.to_csv()), pyarrow.table(gappy)):
        assert_decisions(read(source, drop_bad_rows=True), ids[1:], VALUES[1:])


def test_long_ids_of_rounds_and_of_features_stay_apart():
    ids = 23851234567890001 + np.arange(60)
    source = {"request_id": ids.repeat(2)[::-1], "arm": ["a", "b"] * 60, "value": VALUES}
    np.testing.assert_array_equal(read(source).values, VALUES.reshape(60, 2)[::-1])
    features = jb.read_features({"ad": ids[:2], "x": [5, 6]}, [str(ids[1]), str(ids[0])])
    assert features.tolist() == [[6], [5]]


def test_ids_that_were_rounded_already_are_refused(saved):
    floats = {"ad_id": np.array([23851234567890001.0, 33851234567890001.0])[BITS], "cost": VALUES}
    for source in (floats, saved("arm,cost\n2.38512E+16,1\n3.38512E+16,2\n2.38512E+16,3\n")):
        with pytest.raises(ValueError, match="ids that were rounded"):
            read(source)


def test_the_notes_name_arms_that_lost_rows_or_are_spelt_alike(saved):
    path = saved("arm,loss\nOslo,1\nLima,timeout\nLima,2\nOSLO,4\nOslo,2\n")
    notes = "".join(read(path, drop_bad_rows=True).notes)
    assert "1 of 2 for 'Lima'" in notes
    assert "took 'Oslo', 'OSLO' for different arms" in notes
    with pytest.raises(ValueError, match=r"are 'a', 'A\.' one arm"):
        read({"round": [1, 1, 2, 2, 3, 3], "arm": [*"abab", "A.", "b"], "value": VALUES[:6]})
