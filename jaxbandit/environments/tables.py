"""Environments made from a table of losses: a row a round, a column an arm."""

import re
from dataclasses import KW_ONLY, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.arrays import AnyArray, ArrayField
from jaxbandit.core.context import Context
from jaxbandit.environments.base import BuiltInEnvironment, StationaryEnvironment, as_round
from jaxbandit.numerics.randomness import RandomBits, fine_integer_below

_BOOKKEEPING = re.compile(
    r"(?i)(round|step|trial|iteration|index|id|seed|time|timestamp|date|day|arm|action)(.?id)?"
    r"|unnamed: \d+"
)


class Bootstrap(StationaryEnvironment):
    """Each round draws a row of `table` [rows, K] at random: the stochastic regime on real data.

    With `contexts`, the policy is first shown that row of them, and the row of the table is the
    round's mean losses. They are [rows, d] for `context.shared`, or [rows, K, d] for
    `context.features`.

    >>> env = jb.Bootstrap([[1.0, 0.0], [3.0, 2.0]])
    >>> env.means, env.moment_bound(2.0)
    (array([2., 1.]), 5.0)
    """

    table: ArrayField
    means: AnyArray = field(init=False)
    _: KW_ONLY
    contexts: AnyArray | None = None

    def __post_init__(self) -> None:
        table = _checked_table(self.table)
        self._set(
            table=table, means=table.mean(0), contexts=_checked_contexts(self.contexts, table)
        )

    def init(self, key: Array) -> Any:
        """With contexts, the state is the row that was drawn."""
        return jnp.int32(0) if self._has_contexts else ()

    def draw_context(self, state: Any, round: ArrayLike, key: Array) -> tuple[Any, Context | None]:
        if self.contexts is None:
            return state, None
        row = fine_integer_below(RandomBits.from_key(key).words(), len(self.table))
        return row, _context_of(self.contexts, row)

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        return _row(self.table, state) if self._has_contexts else jnp.asarray(self.means)

    @property
    def _has_contexts(self) -> bool:
        return self.contexts is not None

    def _largest_moment(self, lowest: AnyArray, highest: AnyArray, epsilon: float) -> float:
        table = np.asarray(self.table, float)
        shifted = (table + (limit - np.asarray(self.means)) for limit in (lowest, highest))
        return max(float((np.abs(losses) ** epsilon).mean(0).max()) for losses in shifted)

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        return {"means": self.means, "table": self.table}

    def _draw_loss(self, bits: RandomBits, mean: Array, arm: ArrayLike) -> Array:
        if self._has_contexts:
            return mean
        row = fine_integer_below(bits.words(), len(self.table))
        return jnp.asarray(self.table)[row, arm] + (mean - jnp.asarray(self.means)[arm])


class Replay(BuiltInEnvironment):
    """Round t loses row t of `table` [rows, K]: an oblivious adversary made of real data.

    The losses are not random, so `moment_bound` is the largest |loss|^epsilon in the table. With
    `contexts`, as in `Bootstrap`, the policy is first shown row t of them.

    >>> jb.Replay([[1.0, 0.0], [3.0, 2.0]]).moment_bound(2.0)
    9.0
    """

    table: ArrayField
    _: KW_ONLY
    contexts: AnyArray | None = None

    def __post_init__(self) -> None:
        table = _checked_table(self.table)
        self._set(table=table, contexts=_checked_contexts(self.contexts, table))

    def draw_context(self, state: Any, round: ArrayLike, key: Array) -> tuple[Any, Context | None]:
        if self.contexts is None:
            return state, None
        return state, _context_of(self.contexts, as_round(round) - 1)

    @property
    def num_arms(self) -> int:
        return self.table.shape[1]

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        round = as_round(round)
        row = _row(self.table, round - 1)
        return jnp.where((round >= 1) & (round <= len(self.table)), row, jnp.nan)

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        return {"table": self.table}

    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        return np.min(self.table, 0), np.max(self.table, 0)

    def _largest_moment(self, lowest: AnyArray, highest: AnyArray, epsilon: float) -> float:
        return float(np.abs([lowest, highest]).max()) ** epsilon

    def check_horizon(self, horizon: int) -> None:
        if horizon > len(self.table):
            raise ValueError(
                f"the Replay table has {len(self.table):,} rows, shorter than the horizon of "
                f"{horizon:,}; lower the horizon, or draw rows at random with jb.Bootstrap"
            )

    def _draw_loss(self, bits: RandomBits, mean: Array, arm: ArrayLike) -> Array:
        return mean


def _row(table: AnyArray, index: Array) -> Array:
    return jnp.take(jnp.asarray(table), index, axis=0, mode="clip")


def _context_of(contexts: AnyArray, row: Array) -> Context:
    shown = _row(contexts, row)
    return Context(shared=shown) if shown.ndim == 1 else Context(features=shown)


def _checked_contexts(contexts: Any, table: AnyArray) -> AnyArray | None:
    if contexts is None:
        return None
    axes = ("rows", "arms", "dimension") if np.ndim(contexts) > 2 else ("rows", "dimension")
    contexts = checks.array("contexts", contexts, *axes)
    if contexts.shape[:-1] != table.shape[: contexts.ndim - 1]:
        raise ValueError(
            f"contexts has shape {list(contexts.shape)}, but the table has {len(table):,} rows and "
            f"{table.shape[1]} arms; give [rows, d], or [rows, arms, d]"
        )
    return contexts


def _checked_table(table: Any) -> AnyArray:
    samples = getattr(table, "samples", None)
    if isinstance(samples, list | tuple) and (table.weights or len(set(map(len, samples))) > 1):
        raise ValueError(
            "this table is a log, whose arms have no common rounds; draw from it with "
            "jb.environments.Empirical(table.samples, table.weights)"
        )
    if np.ma.is_masked(table):
        raise ValueError(
            "the table has masked cells; pass jb.read_table(table, drop_bad_rows=True)"
        )
    losses = checks.array("table", table, "rows", "arms")
    for name, column in zip(getattr(table, "columns", ()), losses.T, strict=False):
        if _is_no_arm(str(name), column):
            raise ValueError(
                f"the column {name!r} looks like a round counter, a clock or a label, not an arm; "
                "pass jb.read_table(frame) to leave it out, or frame.to_numpy() to keep it"
            )
    return losses


def _is_no_arm(name: str, column: np.ndarray) -> bool:
    """A DataFrame often carries its round or its time as one more column, in any order of rows."""
    if "propensity" in name.lower() or (_BOOKKEEPING.fullmatch(name) and not (column % 1).any()):
        return True
    steps, spacing = np.diff(column), np.diff(np.sort(column))
    if len(steps) < 9:
        return len(steps) >= 2 and bool((steps == 1).all())
    is_monotone = len(steps) >= 12 and ((steps > 0).all() or (steps < 0).all())
    return bool(is_monotone or (spacing[0] > 0 and np.allclose(spacing, spacing[0], atol=0)))
