import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb

AUTUMN = pd.date_range("2023-11-05 04:10", periods=9, freq="25min", tz="UTC")
NEW_YORK = AUTUMN.tz_convert("America/New_York")
# Each is in order of time.
CERTAIN = {
    "a century ends": [f"12/31/{year % 100:02}" for year in range(1960, 2020)],
    "months of years": [f"Jan-{year}" for year in range(60, 99)],
    "midnight": ["22:30", "23:58", "00:01", "01:45"],
    "a whole day": [f"{hour}:00" for hour in range(24)],
    "no year": ["30 Dec", "31 Dec", "1 Jan", "2 Jan"],
    "offsets": NEW_YORK.strftime("%a, %d %b %Y %H:%M:%S %z"),
    "offsets from GMT": NEW_YORK.strftime("%a %b %d %Y %H:%M:%S GMT%z"),
    "ISO offsets": NEW_YORK.astype(str),
    "zones, by day": ["Nov 3 2023 12:00 EDT", "Nov 4 2023 12:00 EDT", "Nov 6 2023 12:00 EST"],
}
IN_DOUBT = {
    "zones": NEW_YORK.strftime("%Y-%m-%d %H:%M %Z"),
    "local times": NEW_YORK.strftime("%Y-%m-%d %H:%M"),
    "local times, month first": NEW_YORK.strftime("%b %d %Y %H:%M"),
    "year first": ["24/01/30", "24/01/31", "24/02/01", "24/02/02"],
    "year first, early days": ["23/12/11", "23/12/12", "24/01/01", "24/01/02"],
}


def order_read(labels, order, heading="date"):
    """Each round's loss is its place in time."""
    rounds = np.repeat(order, 2)
    source = {heading: np.array(labels)[rounds], "arm": ["a", "b"] * len(order), "value": rounds}
    return jb.read_table(source, quiet=True).values[:, 0].tolist()


@pytest.mark.parametrize(
    "labels", [*CERTAIN.values(), *IN_DOUBT.values()], ids=[*CERTAIN, *IN_DOUBT]
)
def test_rounds_in_order_of_time_stay_in_it(labels):
    order = list(range(len(labels)))
    assert order_read(labels, order) == order


@pytest.mark.parametrize("labels", CERTAIN.values(), ids=list(CERTAIN))
def test_rounds_in_another_order_are_sorted(labels):
    order = list(range(len(labels)))
    assert order_read(labels, order[::-1]) == order
    assert order_read(labels, np.random.default_rng(1).permutation(order)) == order


@pytest.mark.parametrize(
    ("heading", "labels"),
    [("hour", [22, 23, 0, 1]), ("month", [11, 12, 1, 2]), ("year", [98, 99, 0, 1])],
)
def test_numbered_rounds_may_start_again(heading, labels):
    assert order_read(labels, [0, 1, 2, 3], heading) == [0, 1, 2, 3]
    assert order_read(labels, [0, 1, 2, 3], "round") == [2, 3, 0, 1]


def test_a_wide_table_is_not_reversed_at_midnight():
    source = {"time": ["23:59", "00:00"], "a": [1.5, 0.5], "b": [2.5, 3.5]}
    assert jb.read_table(source, quiet=True).values[0].tolist() == [1.5, 2.5]
