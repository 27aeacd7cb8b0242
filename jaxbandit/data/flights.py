"""Minutes of departure delay from New York in 2013. flight_tables/CREDIT.md has the source."""

import csv
import gzip
import importlib.resources
import itertools
from typing import NamedTuple

import numpy as np

from jaxbandit.data.table import Table


class FlightCarriers(NamedTuple):
    names: tuple[str, ...]
    values: np.ndarray  # [3529, 9]
    features: np.ndarray  # [9, 9], one-hot


class FlightGroups(NamedTuple):
    names: tuple[str, ...]
    samples: tuple[np.ndarray, ...]  # each arm's delays
    features: np.ndarray  # [73, 17]
    feature_names: tuple[str, ...]


def flight_carriers() -> FlightCarriers:
    """Which airline leaves on time? The arms are the 9 carriers with over 10,000 flights.

    A row is a scheduled hour in which all 9 depart, in time order. A cell is the delay of the
    carrier's first scheduled flight of that hour, with ties going to the lower flight number.

    >>> flights = jb.data.flight_carriers()
    >>> env = jb.Bootstrap(flights.values)
    >>> print(flights.values.shape, flights.names[env.means.argmin()], env.means.min().round(3))
    (3529, 9) US 2.877
    """
    names, *rows = _read("carriers")
    return FlightCarriers(tuple(names), np.array(rows, float), np.eye(len(names)))


def flight_contexts() -> Table:
    """Which of the three airports leaves on time, given how the last three hours went?

    A row is a scheduled hour in which all three have a departure, in time order. A cell is the
    delay of the airport's first scheduled flight of that hour. The contexts are the hour of the
    day, and for each airport the mean delay of the flights that left in the three hours before.

    >>> flights = jb.data.flight_contexts()
    >>> flights.names, flights.values.shape
    (('EWR', 'JFK', 'LGA'), (6115, 3))
    >>> flights.context_names
    ('hour', 'recent EWR', 'recent JFK', 'recent LGA')
    """
    headings, *rows = _read("contexts")
    delays, contexts = np.split(np.array(rows, float), [3], axis=1)
    return Table(tuple(headings[:3]), delays, contexts=contexts, context_names=tuple(headings[3:]))


def flight_groups() -> FlightGroups:
    """A linear instance: the 73 (carrier, airport, part of day) groups with 1,000 flights or more.

    The features are an intercept and a one-hot code for each of the three. The mean delays are only
    roughly linear in them, so the linear algorithms' guarantees do not strictly apply.

    >>> flights = jb.data.flight_groups()
    >>> env = jb.environments.Empirical(flights.samples)
    >>> env.num_arms, flights.features.shape
    (73, (73, 17))
    """
    _, *rows = _read("groups")
    samples = {}
    for group, own in itertools.groupby(rows, key=lambda row: tuple(row[:3])):
        delays, counts = np.array([row[3:] for row in own], int).T
        samples[group] = np.repeat(delays.astype(float), counts)
    levels = [level for factor in zip(*samples, strict=True) for level in dict.fromkeys(factor)]
    features = np.array([[1, *(level in group for level in levels)] for group in samples], float)
    names = tuple(" ".join(group) for group in samples)
    return FlightGroups(names, tuple(samples.values()), features, ("intercept", *levels))


def _read(name: str) -> list[list[str]]:
    file = importlib.resources.files("jaxbandit.data") / "flight_tables" / f"{name}.csv.gz"
    return list(csv.reader(gzip.decompress(file.read_bytes()).decode().splitlines()))
