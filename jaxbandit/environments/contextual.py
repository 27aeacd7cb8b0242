"""Arms whose features change in every round, and arms that are not always available."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks, compat
from jaxbandit.core.arrays import AnyArray, ArrayField
from jaxbandit.core.context import Context, among
from jaxbandit.core.pytree import static
from jaxbandit.environments.base import Environment, NoisyEnvironment, steps_from_bits
from jaxbandit.environments.noise import Noise
from jaxbandit.numerics.randomness import RandomBits


class ChangingArms(NoisyEnvironment):
    """Each round, every arm gets a fresh unit vector x, and its mean loss is x @ theta.

    The vectors are uniform on the sphere, and the policy sees them as `context.features`.

    Args:
        num_arms: K.
        theta: [d].
        noise: the law of a loss about its mean. By default there is none.

    >>> env = jb.environments.ChangingArms(20, theta=[0.3, -0.4], noise=jb.StudentT(1.8, 0.2))
    >>> env.draw_context(env.init(None), 1, jax.random.key(0))[1].features.shape
    (20, 2)
    """

    num_arms: int = static()
    theta: ArrayField
    noise: Noise | None = None

    def __post_init__(self) -> None:
        theta = checks.array("theta", self.theta, "dimension")
        self._set(num_arms=checks.num_arms(self.num_arms), theta=theta)
        self._accept_noise()

    def init(self, key: Array) -> Array:
        """The state is the means of the round."""
        return jnp.zeros(self.num_arms)

    def draw_context(self, state: Any, round: ArrayLike, key: Array) -> tuple[Array, Context]:
        normal = jax.random.normal(key, (self.num_arms, len(self.theta)), float)
        features = normal * jax.lax.rsqrt((normal * normal).sum(1, keepdims=True))
        return (features * jnp.asarray(self.theta)[None]).sum(1), Context(features=features)

    def mean_losses(self, state: Array, round: ArrayLike) -> Array:
        return state

    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        reach = np.full(self.num_arms, np.linalg.norm(self.theta))
        return -reach, reach


class Sleeping(Environment):
    """`env`, in which each arm is available in a round with probability `awake`.

    If that leaves no arm, one is woken at random. The losses are those that `env` would give, and
    any context of its own is shown too. Regret is against each round's best available arm.

    Args:
        env: any environment.
        awake: one probability in (0, 1], or one for each arm.

    >>> env = jb.environments.Sleeping(jb.Stochastic([0.0, 0.5, 1.0]), awake=0.7)
    >>> jb.simulate(jb.AutoINF(3), env, horizon=100).comparator
    'round'
    """

    env: Any
    awake: ArrayField = 0.7  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if isinstance(self.env, type) or not all(
            hasattr(self.env, name) for name in ("num_arms", "mean_losses", "step")
        ):
            raise ValueError(f"env must be one environment, with num_arms, got {self.env!r:.80}")
        if checks.is_traced(self.awake):
            return
        awake = checks.array("awake", np.atleast_1d(self.awake), "probabilities")
        if len(awake) not in (1, self.num_arms) or not ((awake > 0) & (awake <= 1)).all():
            raise ValueError(
                f"awake must be one probability in (0, 1], or one for each of the {self.num_arms} "
                f"arms, got {self.awake!r:.80}"
            )
        self._set(awake=awake if np.ndim(self.awake) else awake[0])

    @property
    def num_arms(self) -> int:
        return self.env.num_arms

    @property
    def adaptive(self) -> bool:
        return bool(compat.asks_for_regret_by_arm(self.env))

    def init(self, key: Array) -> Any:
        return self.env.init(key) if hasattr(self.env, "init") else ()

    def draw_context(self, state: Any, round: ArrayLike, key: Array) -> tuple[Any, Context]:
        shown = None
        if hasattr(self.env, "draw_context"):
            state, shown = self.env.draw_context(state, round, key)
        shown = shown or Context()
        # A stream that no split of the key reaches, so the contexts of `env` stay as they were.
        draws = jax.random.uniform(RandomBits.from_key(key).skip(2**30).key(), (self.num_arms,))
        drowsiness = draws / jnp.asarray(self.awake, float)
        if shown.available is not None:
            drowsiness = jnp.where(jnp.asarray(shown.available), drowsiness, jnp.inf)
        is_first = jnp.arange(self.num_arms) == drowsiness.argmin()
        return state, among(shown, (drowsiness < 1) | is_first)

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        return self.env.mean_losses(state, round)

    def step(self, state: Any, round: ArrayLike, arm: ArrayLike, key: Array) -> tuple[Any, Array]:
        return self.env.step(state, round, arm, key)

    def step_from_bits(
        self, state: Any, round: ArrayLike, arm: ArrayLike, bits: RandomBits
    ) -> tuple[Any, Array]:
        if steps_from_bits(type(self.env)):
            return self.env.step_from_bits(state, round, arm, bits)
        return self.env.step(state, round, arm, bits.key())

    def moment_bound(self, epsilon: float) -> float:
        if not hasattr(self.env, "moment_bound"):
            return super().moment_bound(epsilon)
        return self.env.moment_bound(epsilon)

    def report(self, state: Any) -> dict[str, Array]:
        return self.env.report(state) if hasattr(self.env, "report") else {}

    def check_horizon(self, horizon: int) -> None:
        if hasattr(self.env, "check_horizon"):
            self.env.check_horizon(horizon)

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        return dict(compat.means_to_resolve(self.env))
