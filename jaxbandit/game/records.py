"""What a run keeps beside its regret."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.core.context import Context
from jaxbandit.core.jaxprs import like
from jaxbandit.numerics.compensated import CompensatedSum

AUDIT = "_audit"
_RESERVED = "regret", "regret_by_arm", "dynamic_regret", AUDIT


class Feedback(NamedTuple):
    """What a policy learns of a round."""

    arm: Array
    loss: Array
    probability: Array  # that the arm had when it was chosen
    context: Context | None = None  # in which it was chosen, for a contextual policy


class Audit(NamedTuple):
    """How far the arms played have strayed from the probabilities that a policy claims."""

    drift: CompensatedSum  # regret on the arms, less regret on the probabilities
    variance: Array  # of the drift, if the claim is true
    largest: Array  # the largest step that the drift could take

    @classmethod
    def zeros(cls) -> "Audit":
        return cls(CompensatedSum.zeros(), jnp.zeros(()), jnp.zeros(()))

    def after_round(self, p: Array, gaps: Array, played_gap: Array, regret: Array) -> "Audit":
        return Audit(
            self.drift.add(played_gap - regret),
            self.variance + (p * (gaps - regret) ** 2).sum(),
            jnp.maximum(self.largest, gaps.max()),
        )

    def summary(self) -> Array:
        return jnp.stack([self.drift.value, self.variance, self.largest])


class Records(NamedTuple):
    """Which fields a snapshot has."""

    measure: str  # of regret: "regret", "regret_by_arm" or "dynamic_regret"
    flags: tuple[str, ...]  # among pulls, probabilities, arms, losses, contexts and state
    info: tuple[str, ...]  # fields of the policy's info, as of the latest round
    worst: tuple[str, ...]  # fields of the policy's info, at their largest so far

    def blank(self, num_arms: int, info_shapes: dict, context: Context | None) -> dict[str, Array]:
        """The kept fields before the first round."""
        offered = {
            "pulls": jnp.zeros(num_arms, jnp.int32),
            "probabilities": jnp.zeros(num_arms),
            "arms": jnp.int32(0),
            "losses": jnp.zeros(()),
        }
        kept = {name: offered[name] for name in offered if name in self.flags}
        kept |= self._of_context(jax.tree.map(jnp.zeros_like, context))
        for name in self.worst:
            kept[f"worst_{name}"] = jnp.full(info_shapes[name].shape, -jnp.inf, float)
        return kept | {
            self._name(name): jnp.zeros_like(like(info_shapes[name])) for name in self.info
        }

    def after_round(
        self, kept: dict[str, Array], played: Feedback, p: Array, info: dict[str, Array] | None
    ) -> dict[str, Array]:
        """`info` is None in a round with no update."""
        latest = {"probabilities": p, "arms": played.arm, "losses": played.loss}
        kept = kept | {name: latest[name] for name in latest if name in self.flags}
        kept |= self._of_context(played.context)
        if "pulls" in self.flags:
            kept["pulls"] += (jnp.arange(len(p), dtype=jnp.int32) == played.arm).astype(jnp.int32)
        if info is None:
            return kept
        for name in self.worst:
            kept[f"worst_{name}"] = jnp.maximum(kept[f"worst_{name}"], info[name].astype(float))
        return kept | {self._name(name): info[name] for name in self.info}

    def with_report(self, fields: dict[str, Array], report: dict[str, Array]) -> dict[str, Array]:
        """Add the environment's fields. One whose name is taken becomes "report_<name>"."""
        taken = {*_RESERVED, *fields}
        return fields | {f"report_{x}" if x in taken else x: report[x] for x in report}

    def _of_context(self, context: Context | None) -> dict[str, Array]:
        parts = context._asdict() if context and "contexts" in self.flags else {}
        return {f"context.{name}": part for name, part in parts.items() if part is not None}

    def _name(self, field: str) -> str:
        """A field of info whose name is taken becomes "info_<name>"."""
        taken = {*_RESERVED, *self.flags, *(f"worst_{name}" for name in self.worst)}
        return f"info_{field}" if field in taken else field
