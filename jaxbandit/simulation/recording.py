"""What a simulation keeps."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxbandit.core import checks, memory

# Files of format 1 do not mention these.
_LATER_FLAGS = "arms", "losses", "state", "regret_by_arm", "contexts"


@dataclasses.dataclass(frozen=True)
class Record:
    """What `simulate` keeps, and when. Regret is always kept; the rest is in `Result.recorded`.

    Args:
        rounds: the rounds at which to record, increasing and counted from 1.
        points: without `rounds`, how many log-spaced rounds to record, ending at the horizon.
        pulls: how often each arm has been played so far, as "pulls".
        probabilities: the distribution played in that round, as "probabilities".
        info: fields of the policy's `info` for that round, each under its own name.
        worst: fields of `info` whose largest value so far is kept, each as "worst_<name>".
        arms, losses: the arm played in that round and its loss, as "arms" and "losses".
        state: each array of the policy's state after that round, under a name such as
            "state.plan.beta". It also keeps `Result.state`, however large that is.
        regret_by_arm: the regret against each fixed arm, which takes K times the memory.
        contexts: each part of that round's context, under a name such as "context.shared".
    """

    rounds: Sequence[int] | np.ndarray | None = None
    _: dataclasses.KW_ONLY
    points: int = 200
    pulls: bool = False
    probabilities: bool = False
    info: Sequence[str] = ()
    worst: Sequence[str] = ()
    arms: bool = False
    losses: bool = False
    state: bool = False
    regret_by_arm: bool = False
    contexts: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", checks.integer("points", self.points, at_least=1))
        for name in ("info", "worst"):
            fields = getattr(self, name)
            if not isinstance(fields, str | Iterable):
                raise ValueError(f"{name} must be a list of names of info's fields, got {fields!r}")
            object.__setattr__(self, name, (fields,) if isinstance(fields, str) else tuple(fields))
        for name in ("pulls", "probabilities", *_LATER_FLAGS):
            if np.ndim(flag := getattr(self, name)) or isinstance(flag, str):
                raise ValueError(f"{name} must be True or False, got {flag!r:.80}")
            object.__setattr__(self, name, bool(flag))

    def _settings(self) -> dict[str, Any]:
        """What a result's `config` says of this."""
        unset = ["points", *(name for name in _LATER_FLAGS if not getattr(self, name))]
        return {name: value for name, value in vars(self).items() if name not in unset}


def recorded_rounds(record: Record, horizon: int, runs: int) -> np.ndarray:
    """The rounds to record, refused before they are laid out if regret alone would not fit."""
    given: Any = record.rounds
    if given is not None and not hasattr(given, "__len__"):
        raise ValueError(f"rounds must be a list of rounds, got {given!r}; for a count use points=")
    count = min(record.points, horizon) if given is None else len(given)
    require_room(count, runs, 1)
    if given is None:
        return _log_spaced(count, horizon)
    rounds = checks.array("rounds", given, "points")
    if (rounds % 1).any() or rounds[0] < 1 or (np.diff(rounds) <= 0).any() or rounds[-1] > horizon:
        raise ValueError(
            f"rounds must be increasing whole numbers from 1 to the horizon, {horizon:,}, "
            f"got {given!r:.80}"
        )
    return rounds.astype(np.int64)


def recording_bytes(points: int, runs: int, numbers: int) -> int:
    """Each number is held in the result, and once more while that is put together."""
    return 16 * points * runs * numbers


def require_room(points: int, runs: int, numbers: int, advice: str = "") -> int:
    """Returns the bytes needed. `advice` is one more way to need fewer."""
    size = recording_bytes(points, runs, numbers)
    memory.require(
        size,
        f"recording {numbers:,} number(s) at {points:,} rounds of {runs:,} runs",
        f"record fewer rounds or fields with jb.Record, or lower runs{advice}",
    )
    return size


def _log_spaced(count: int, horizon: int) -> np.ndarray:
    # Where a geometric step would be under one round, every round is taken.
    for dense in range(1, count):
        if (horizon / dense) ** (1 / (count - dense)) >= 1 + 1 / dense:
            sparse = np.rint(np.geomspace(dense, horizon, count - dense + 1))
            return np.unique(np.concatenate([np.arange(1, dense), sparse]).astype(np.int64))
    return np.append(np.arange(1, count), horizon)
