"""What every environment offers."""

import abc
import functools
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks, compat
from jaxbandit.core.arrays import AnyArray
from jaxbandit.core.context import Context
from jaxbandit.core.pytree import Pytree
from jaxbandit.environments.noise import checked_noise
from jaxbandit.numerics.randomness import RandomBits


class Environment(Pytree):
    """The source of losses, as pure functions of a state. Subclass it to write your own.

    A subclass is a frozen dataclass and a pytree: annotate its fields, mark those that fix a shape
    with `jb.static()`, and give it a `num_arms`. Write `mean_losses` and `step` for one run, and
    `init` if it has a state. Rounds count from 1.
    """

    if TYPE_CHECKING:

        @property
        def num_arms(self) -> int: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        compat.drop_stale_shortcut(cls, Environment, "step_from_bits", stands_for="step")

    @property
    def adaptive(self) -> bool:
        """Whether `simulate` records `regret_by_arm`, which takes K times the memory of `regret`.

        Set `adaptive = True` to get it always, as with `Record(regret_by_arm=True)`, or False to
        get it only where the comparator needs it. A user's class that sets neither gets it while it
        takes under 256 MB. The regret is the same in each case: `simulate` finds out from the code
        whether the means really adapt.
        """
        return True

    def init(self, key: Array) -> Any:
        """The state before the first round."""
        return ()

    def draw_context(self, state: Any, round: ArrayLike, key: Array) -> tuple[Any, Context | None]:
        """The next state, and the `jb.Context` that the policy is shown. By default there is none.

        It is called first in a round. Put in the state what the means need of the context.
        """
        return state, None

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        """The expected loss [K] of each arm in this round, settled before the arm is drawn."""
        raise NotImplementedError(f"{type(self).__name__} must define mean_losses")

    def step(self, state: Any, round: ArrayLike, arm: ArrayLike, key: Array) -> tuple[Any, Array]:
        """Play `arm`. Returns the next state and the loss."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def step_from_bits(
        self, state: Any, round: ArrayLike, arm: ArrayLike, bits: RandomBits
    ) -> tuple[Any, Array]:
        """A faster `step`, which takes the round's random bits and so need not hash a key.

        `simulate` calls this. A subclass that overrides only `step` gets this default back.
        """
        return self.step(state, round, arm, bits.key())

    def moment_bound(self, epsilon: float) -> float:
        """The largest E|loss|^epsilon over arms and rounds: the least valid sigma."""
        raise NotImplementedError(f"{type(self).__name__} does not define moment_bound")

    def report(self, state: Any) -> dict[str, Array]:
        """Numbers from the state, which `simulate` puts in `Result.recorded` under these names."""
        return {}

    def check_horizon(self, horizon: int) -> None:
        """Raise if the environment cannot supply this many rounds."""

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        """The means [..., K] whose gaps must survive rounding to float32, by name."""
        return {}


class BuiltInEnvironment(Environment, abc.ABC):
    """Builds `step` and `moment_bound` from a subclass's means and its way of drawing a loss."""

    # If a user's subclass overrides one of these, the inherited `moment_bound` may be false.
    _bound_assumes: ClassVar[tuple[str, ...]] = ("mean_losses", "step", "step_from_bits")

    @property
    def adaptive(self) -> bool:
        # The means of a user's subclass may depend on the play.
        return bool(compat.rewritten(self, "mean_losses"))

    def step(self, state: Any, round: ArrayLike, arm: ArrayLike, key: Array) -> tuple[Any, Array]:
        arm = _as_arm(arm, self.num_arms)
        state, loss = self._step(state, round, arm, RandomBits.from_key(key))
        return state, jnp.where(arm >= 0, loss, jnp.nan)

    def step_from_bits(
        self, state: Any, round: ArrayLike, arm: ArrayLike, bits: RandomBits
    ) -> tuple[Any, Array]:
        if compat.draws_through_key(self):
            return super().step_from_bits(state, round, arm, bits)
        return self._step(state, round, arm, bits)

    def moment_bound(self, epsilon: float) -> float:
        if checks.is_traced(self, epsilon):
            raise ValueError("moment_bound runs on the host; call it outside jit and vmap")
        compat.refuse_stale_moment(self, "moment_bound", *self._bound_assumes)
        epsilon = float(checks.epsilon(epsilon))
        return self._largest_moment(*self._mean_limits(), epsilon)

    def _step(
        self, state: Any, round: ArrayLike, arm: ArrayLike, bits: RandomBits
    ) -> tuple[Any, Array]:
        mean = jnp.asarray(self.mean_losses(state, round), float)[arm]
        loss = self._draw_loss(bits, mean, arm)
        return self._observe(state, round, arm), loss

    def _observe(self, state: Any, round: ArrayLike, arm: ArrayLike) -> Any:
        """The state after `arm` is played."""
        return state

    def _check_means(self, lowest: AnyArray, highest: AnyArray) -> None:
        """Raise if the losses cannot have means between these limits."""

    @abc.abstractmethod
    def _draw_loss(self, bits: RandomBits, mean: Array, arm: ArrayLike) -> Array:
        """A random loss of `arm` when its mean is `mean`."""

    @abc.abstractmethod
    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        """The least and the greatest mean [K] that each arm can have, on the host."""

    @abc.abstractmethod
    def _largest_moment(self, lowest: AnyArray, highest: AnyArray, epsilon: float) -> float:
        """The largest E|loss|^epsilon, with each arm's mean between its two limits."""


class NoisyEnvironment(BuiltInEnvironment):
    """The subclass chooses the means, and a noise law turns them into losses."""

    if TYPE_CHECKING:

        @property
        def noise(self) -> Any: ...

    def _accept_noise(self) -> None:
        """Check the `noise` argument against the means. Call this last in `__post_init__`."""
        self._set(noise=checked_noise(self.noise, self.num_arms))
        if self.noise._is_bounded and not checks.is_traced(self):
            self._check_means(*self._mean_limits())

    def _check_means(self, lowest: AnyArray, highest: AnyArray) -> None:
        self.noise._check_means(lowest, highest)

    def _draw_loss(self, bits: RandomBits, mean: Array, arm: ArrayLike) -> Array:
        if not compat.is_newer(type(self.noise), "sample_loss", than="_draw_loss"):
            return self.noise._draw_loss(bits, mean, arm)
        loss = jnp.asarray(self.noise.sample_loss(bits.key(), mean, arm), float)
        if loss.ndim:
            raise ValueError(
                f"{type(self.noise).__name__}.sample_loss must return one loss, got shape "
                f"{list(loss.shape)}; if a field has an entry for each arm, index it by arm"
            )
        return loss

    def _largest_moment(self, lowest: AnyArray, highest: AnyArray, epsilon: float) -> float:
        return self.noise._moment_bound(lowest, highest, epsilon)


class StationaryEnvironment(BuiltInEnvironment):
    """The mean losses are the field `means` in every round, so `Corrupted` can change them."""

    if TYPE_CHECKING:

        @property
        def means(self) -> AnyArray: ...

    @property
    def _has_contexts(self) -> bool:
        """If so, `means` is only the average over the contexts."""
        return False

    # Not a plain property, which would stop a subclass from having a field `num_arms`.
    @functools.cached_property
    def num_arms(self) -> int:
        return len(self.means)

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        return jnp.asarray(self.means)

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        return {"means": self.means}

    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        return np.asarray(self.means, float), np.asarray(self.means, float)


def steps_from_bits(cls: type) -> bool:
    """Whether an environment is played by its `step_from_bits`, and not by its `step`."""
    return hasattr(cls, "step_from_bits") and not compat.is_newer(cls, "step", "step_from_bits")


def as_round(round: ArrayLike) -> Array:
    """One round as an int32, since arithmetic in a narrower type could wrap around."""
    _refuse_array("round", round)
    if not checks.is_traced(round):
        checks.integer("round", np.asarray(round), at_least=0, at_most=checks.MAX_HORIZON + 1)
    return jnp.asarray(round, jnp.int32)


def _as_arm(arm: ArrayLike, num_arms: int) -> Array:
    """One arm as an int32. One that does not exist is an error on the host, and -1 if traced."""
    _refuse_array("arm", arm)
    if not jnp.issubdtype(jnp.result_type(arm), jnp.integer):
        raise ValueError(f"arm must be an integer, got {arm!r}")
    if not checks.is_traced(arm):
        checks.integer("arm", np.asarray(arm), at_least=0, at_most=num_arms - 1)
    arm = jnp.asarray(arm, int)
    return jnp.where((arm >= 0) & (arm < num_arms), arm, -1).astype(jnp.int32)


def _refuse_array(name: str, value: ArrayLike) -> None:
    if shape := np.shape(value):
        raise ValueError(
            f"{name} must be one number, got shape {list(shape)}; an environment plays one round "
            "of one run, so use jax.vmap or a scan for several"
        )
