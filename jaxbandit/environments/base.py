"""What every environment offers."""

import abc
import functools
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit.core import checks
from jaxbandit.core.pytree import Numeric, Pytree, author, is_built_in
from jaxbandit.environments.moments import refuse_inherited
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
        # An inherited shortcut knows nothing of a newer step.
        if author(cls, "step") < author(cls, "step_from_bits"):
            cls.step_from_bits = Environment.step_from_bits  # type: ignore[method-assign]

    @property
    def adaptive(self) -> bool:
        """Whether `simulate` records the regret against each arm, even where it need not.

        That takes K times the memory, so set `adaptive = False` if you do not want it. Whether the
        means really adapt is read from the code.
        """
        return True

    def init(self, key: Array) -> Any:
        """The state before the first round."""
        return ()

    def mean_losses(self, state: Any, round: Numeric) -> Array:
        """The expected loss [K] of each arm in this round, settled before the arm is drawn."""
        raise NotImplementedError(f"{type(self).__name__} must define mean_losses")

    def step(self, state: Any, round: Numeric, arm: Numeric, key: Array) -> tuple[Any, Array]:
        """Play `arm`. Returns the next state and the loss."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def step_from_bits(
        self, state: Any, round: Numeric, arm: Numeric, bits: RandomBits
    ) -> tuple[Any, Array]:
        """`step`, from the round's random bits themselves, which spares hashing a key.

        `simulate` calls this. A subclass that writes `step` alone gets this default back.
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

    def _means_to_resolve(self) -> dict[str, Numeric]:
        """The means [..., K] whose gaps must survive rounding to float32, by name."""
        return {}


class BuiltInEnvironment(Environment, abc.ABC):
    """The subclass gives the means and the law of a loss about its mean, and the rest follows."""

    # The methods that `moment_bound` takes to be ours.
    _bound_assumes: ClassVar[tuple[str, ...]] = ("mean_losses", "step", "step_from_bits")

    @property
    def adaptive(self) -> bool:
        # A user's subclass may have given the means a life of their own.
        return not type(self).mean_losses.__module__.startswith(f"{__package__}.")

    def step(self, state: Any, round: Numeric, arm: Numeric, key: Array) -> tuple[Any, Array]:
        arm = _as_arm(arm, self.num_arms)
        state, loss = self._step(state, round, arm, RandomBits.from_key(key))
        return state, jnp.where(arm >= 0, loss, jnp.nan)

    def step_from_bits(
        self, state: Any, round: Numeric, arm: Numeric, bits: RandomBits
    ) -> tuple[Any, Array]:
        if not is_built_in(self):
            # A seed fixes a subclass's draws too, and those come through a key.
            return super().step_from_bits(state, round, arm, bits)
        return self._step(state, round, arm, bits)

    def moment_bound(self, epsilon: float) -> float:
        if checks.is_traced(self, epsilon):
            raise ValueError("moment_bound runs on the host; call it outside jit and vmap")
        refuse_inherited(self, "moment_bound", *self._bound_assumes)
        epsilon = float(checks.epsilon(epsilon))
        return self._largest_moment(*self._mean_limits(), epsilon)

    def _step(
        self, state: Any, round: Numeric, arm: Numeric, bits: RandomBits
    ) -> tuple[Any, Array]:
        mean = jnp.asarray(self.mean_losses(state, round), float)[arm]
        loss = self._loss(mean, arm, self._draw(bits))
        return self._observe(state, round, arm), loss

    def _observe(self, state: Any, round: Numeric, arm: Numeric) -> Any:
        """The state after `arm` is played."""
        return state

    def _check_means(self, lowest: Numeric, highest: Numeric) -> None:
        """Raise if the losses cannot have means between these limits."""

    def _draw(self, source: RandomBits) -> Any:
        """What `_loss` needs of a round's random bits."""
        return source

    @abc.abstractmethod
    def _loss(self, mean: Array, arm: Numeric, chance: Any) -> Array:
        """The loss of `arm` when its mean is `mean`, given what `_draw` returned."""

    @abc.abstractmethod
    def _mean_limits(self) -> tuple[Numeric, Numeric]:
        """The least and the greatest mean [K] that each arm can have, on the host."""

    @abc.abstractmethod
    def _largest_moment(self, lowest: Numeric, highest: Numeric, epsilon: float) -> float:
        """The largest E|loss|^epsilon, with each arm's mean between its two limits."""


class NoisyEnvironment(BuiltInEnvironment):
    """The subclass chooses the means, and a noise law turns them into losses."""

    if TYPE_CHECKING:

        @property
        def noise(self) -> Any: ...

    def _accept_noise(self) -> None:
        """The last step of a constructor."""
        self._set(noise=checked_noise(self.noise, self.num_arms))
        if self.noise._is_bounded and not checks.is_traced(self):
            self._check_means(*self._mean_limits())

    def _check_means(self, lowest: Numeric, highest: Numeric) -> None:
        self.noise._check_means(lowest, highest)

    def _loss(self, mean: Array, arm: Numeric, chance: Any) -> Array:
        return self.noise._sample_from_bits(chance, mean, arm)

    def _largest_moment(self, lowest: Numeric, highest: Numeric, epsilon: float) -> float:
        return self.noise._moment_bound(lowest, highest, epsilon)


class StationaryEnvironment(BuiltInEnvironment):
    """The mean losses are the field `means` in every round, so `Corrupted` can change them."""

    if TYPE_CHECKING:

        @property
        def means(self) -> Numeric: ...

    # Unlike a plain property, this gives way to a subclass's field of the same name.
    @functools.cached_property
    def num_arms(self) -> int:
        return len(self.means)

    def mean_losses(self, state: Any, round: Numeric) -> Array:
        return jnp.asarray(self.means)

    def _means_to_resolve(self) -> dict[str, Numeric]:
        return {"means": self.means}

    def _mean_limits(self) -> tuple[Numeric, Numeric]:
        return np.asarray(self.means, float), np.asarray(self.means, float)


def as_round(round: Numeric) -> Array:
    """One round as an int32, in which arithmetic on it cannot wrap around."""
    _refuse_array("round", round)
    if not checks.is_traced(round):
        checks.integer("round", np.asarray(round), at_least=0, at_most=checks.MAX_HORIZON + 1)
    return jnp.asarray(round, jnp.int32)


def _as_arm(arm: Numeric, num_arms: int) -> Array:
    """One arm as an int32. One that does not exist is an error on the host, and -1 if traced."""
    _refuse_array("arm", arm)
    if not jnp.issubdtype(jnp.result_type(arm), jnp.integer):
        raise ValueError(f"arm must be an integer, got {arm!r}")
    if not checks.is_traced(arm):
        checks.integer("arm", np.asarray(arm), at_least=0, at_most=num_arms - 1)
    arm = jnp.asarray(arm, int)
    return jnp.where((arm >= 0) & (arm < num_arms), arm, -1).astype(jnp.int32)


def _refuse_array(name: str, value: Numeric) -> None:
    if shape := np.shape(value):
        raise ValueError(
            f"{name} must be one number, got shape {list(shape)}; an environment plays one round "
            "of one run, so use jax.vmap or a scan for several"
        )


def array_module(*values: Any) -> Any:
    """NumPy, which keeps a constructor's arithmetic in float64, unless a value is traced."""
    return jnp if checks.is_traced(*values) else np
