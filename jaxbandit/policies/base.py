"""What every policy offers."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks, compat
from jaxbandit.core.arrays import Scalar
from jaxbandit.core.compat import initial_state
from jaxbandit.core.context import Context
from jaxbandit.core.pytree import Pytree
from jaxbandit.numerics.randomness import RandomBits
from jaxbandit.numerics.sampling import draw_arm


class About(NamedTuple):
    """A policy's row in the table of algorithms. e is epsilon, and D is a gap."""

    regime: str
    knows: str
    assumes: str
    regret: str
    cost: str
    source: str
    caveats: str = ""  # what is unconfirmed, and every departure from the source


class AnyPolicy(Pytree):
    """What `Policy` and `ContextualPolicy` have in common."""

    # The cause that `simulate` gives when a run fails.
    failure_causes: ClassVar[str] = "a non-finite loss or state"
    # What `jaxbandit list` prints about a built-in policy.
    _about: ClassVar[About]
    # The fields that `jb.tune` fits by default.
    _knobs: ClassVar[tuple[str, ...]] = ()

    if TYPE_CHECKING:

        @property
        def num_arms(self) -> int: ...

    def init(self) -> Any:
        """The state before the first round. For a random start, define `init(self, key)`."""
        raise NotImplementedError(f"{type(self).__name__} must define init")

    def is_sound(self, state: Any) -> Array:
        """Whether a run can go on from this state. `simulate` marks a run where it cannot.

        By default every number must be finite, apart from infinities that `init` put there.
        """
        return is_finite_since(initial_state(self, jax.random.key(0)), state)

    def check_horizon(self, horizon: int) -> None:
        """Raise if the policy cannot play this many rounds."""

    def _check_arms(self, per_arm: ArrayLike) -> None:
        """Refuse a state that was made for other arms, given one of its [K] arrays."""
        if jnp.shape(per_arm) != (self.num_arms,):
            raise ValueError(
                f"this {type(self).__name__} has {self.num_arms} arms, but the state has shape "
                f"{list(jnp.shape(per_arm))}; start from its own init(), and batch with jax.vmap"
            )

    def _feedback(
        self, arm: ArrayLike, loss: ArrayLike, probability: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """The arm and the loss of `update` as arrays.

        A bad arm, loss or probability raises on the host. Compiled code cannot raise, so there the
        loss becomes NaN. An infinite loss does too, since a policy that clips would hide it.
        """
        for name, value in {"arm": arm, "loss": loss, "probability": probability}.items():
            if value is not None and (shape := np.shape(value)):
                raise ValueError(
                    f"{name} must be one number, got shape {list(shape)}; update takes one round, "
                    "so loop or scan over several"
                )
        if not jnp.issubdtype(getattr(arm, "dtype", None) or np.asarray(arm).dtype, jnp.integer):
            raise ValueError(f"arm must be an integer, got {arm!r}")
        if not checks.is_traced(arm):
            checks.integer("arm", np.asarray(arm), at_least=0, at_most=self.num_arms - 1)
        loss = jnp.asarray(checks.loss(cast(Scalar, loss)), float)
        # Compare in at least 32 bits, and in 64 if given, so that no bad arm wraps into range.
        arm = jnp.asarray(arm, int if jnp.result_type(arm).itemsize > 4 else jnp.int32)
        is_valid = jnp.isfinite(loss) & (arm >= 0) & (arm < self.num_arms)
        if probability is not None:
            probability = jnp.asarray(checks.probability(probability), float)
            is_valid &= (probability > 0) & (probability <= checks.MAX_PROBABILITY)
        return arm.astype(jnp.int32), jnp.where(is_valid, loss, jnp.nan)


class Policy(AnyPolicy):
    """A bandit algorithm as pure functions of a state. Subclass it to write your own.

    A subclass is a frozen dataclass and a pytree: annotate its fields, mark those that fix a shape
    with `jb.static()`, and give it a `num_arms`. Write `init`, `probabilities` and `update` for
    one run. A policy whose distribution has no closed form writes `select` in place of
    `probabilities`, and its regret is then counted on the arms that it played.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        compat.drop_stale_shortcut(cls, Policy, "select_from_bits", stands_for="probabilities")

    def probabilities(self, state: Any) -> Array:
        """The distribution [K] of the coming round."""
        raise NotImplementedError(f"{type(self).__name__} has no closed-form distribution")

    def select(self, state: Any, key: Array) -> Array:
        """Draw the arm of the coming round."""
        return self.select_from_bits(state, RandomBits.from_key(key))

    def update(self, state: Any, arm: ArrayLike, loss: ArrayLike) -> tuple[Any, Any]:
        """Learn that `arm` lost `loss`. Returns the next state, and `info` on this round.

        To accept delayed losses, add a parameter `probability=None`. It receives the probability
        that the arm had when it was chosen.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update")

    def select_from_bits(self, state: Any, bits: RandomBits) -> Array:
        """A faster `select`, which takes the round's random bits and so need not hash a key.

        `simulate` calls this unless the class overrides `select`. It must draw from the
        `probabilities` of the class that defines it.
        """
        return draw_arm(self.probabilities(state), bits.words())


class ContextualPolicy(AnyPolicy):
    """A policy that sees a `jb.Context` before each choice. Subclass it to write your own.

    It is written as a `jb.Policy` is, and each method that plays or learns also gets the context.
    If some arms are asleep, its `probabilities` are renormalised over `context.available`. A
    `select` of your own must keep to those arms itself.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        compat.drop_stale_shortcut(cls, ContextualPolicy, "select_from_bits", "probabilities")

    def probabilities(self, state: Any, context: Context) -> Array:
        """The distribution [K] of the coming round."""
        raise NotImplementedError(f"{type(self).__name__} has no closed-form distribution")

    def select(self, state: Any, key: Array, context: Context) -> Array:
        """Draw the arm of the coming round."""
        return self.select_from_bits(state, RandomBits.from_key(key), context)

    def update(
        self,
        state: Any,
        arm: ArrayLike,
        loss: ArrayLike,
        context: Context,
        probability: ArrayLike | None = None,
    ) -> tuple[Any, Any]:
        """Learn that `arm`, chosen in `context`, lost `loss`. Returns the next state and `info`.

        `probability` is the one that the arm had. It is given if the loss is late, or some arms
        were asleep, and otherwise may be None.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update")

    def select_from_bits(self, state: Any, bits: RandomBits, context: Context) -> Array:
        """A faster `select`, as in `jb.Policy`."""
        p = renormalised(self.probabilities(state, context), context.available)
        return draw_arm(p, bits.words())

    def _context_shapes(self) -> Context | None:
        """The shapes of the context that it needs, if its fields say."""
        shared, features = (getattr(self, f"{x}_dimension", None) for x in ("shared", "feature"))
        if shared is None and features is None:
            return None
        return Context(shared and (shared,), features and (self.num_arms, features))


def renormalised(p: ArrayLike, available: ArrayLike | None) -> Array:
    """The distribution, given that the arm is available. It is NaN if that cannot happen."""
    p = jnp.asarray(p, float)
    if available is None:
        return p
    p = jnp.where(available, p, 0)
    return p / p.sum()


def is_finite_since(initial: Any, state: Any) -> Array:
    """Whether each float in one run's state is finite, or is what it was at the start."""
    sound = jnp.array(True)
    for before, now in zip(jax.tree.leaves(initial), jax.tree.leaves(state), strict=True):
        if jnp.shape(now) != jnp.shape(before):
            raise ValueError(
                f"the state has an array of shape {list(jnp.shape(now))} where init gives "
                f"{list(jnp.shape(before))}; start from this policy's own init, for its own arms"
            )
        if jnp.issubdtype(jnp.result_type(now), jnp.inexact):
            now = jnp.asarray(now)
            sound &= (jnp.isfinite(now) | (now == jnp.asarray(before, now.dtype))).all()
    return sound
