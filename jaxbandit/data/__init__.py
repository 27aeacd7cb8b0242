"""Tables of losses: those in the package, and your own."""

from jaxbandit.data.features import read_features
from jaxbandit.data.flights import flight_carriers, flight_contexts, flight_groups
from jaxbandit.data.table import Log, Table, read_table

__all__ = [
    "Log",
    "Table",
    "flight_carriers",
    "flight_contexts",
    "flight_groups",
    "read_features",
    "read_table",
]
