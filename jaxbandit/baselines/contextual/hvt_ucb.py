"""Wang, Zhang, Zhao and Zhou, 2025, for arms that change."""

from dataclasses import KW_ONLY, field
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.baselines.arguments import Epsilon, Horizon, Positive, Probability, checked_arguments
from jaxbandit.baselines.linear import hvt_ucb as fixed
from jaxbandit.baselines.linear._ellipsoid import Ellipsoid, matmul
from jaxbandit.baselines.linear._optimism import first_least
from jaxbandit.core.context import Context
from jaxbandit.core.pytree import static
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About
from jaxbandit.policies.linear_contextual import LinearContextual

# The arguments that go to `HvtUCB` if they are given. It works out the others' defaults.
_OPTIONS = "central_moment", "parameter_bound", "ridge", "least_deviation", "delta"


class State(NamedTuple):
    sound: Array
    round: Array  # one more than the number of losses
    root: CompensatedSum  # [d, d]: R, with R'R = V^-1
    parameter: CompensatedSum  # theta
    axes: Array  # a warm start for the projection


class ContextualHvtUCB(LinearContextual):
    """Hvt-UCB (Wang, Zhang, Zhao and Zhou, arXiv:2503.00419) on each round's `context.features`.

    It fits one linear model to all the arms by one-pass Huber regression, and plays the available
    arm with the least lower confidence bound. The rule and its constants are those of `HvtUCB`,
    whose docstring has them. Shown the same features in every round, and given their greatest
    length and the same `parameter_bound`, it plays as `HvtUCB` does.

    The theorem's constants are very cautious, so expect to lower `radius_scale`.

    `info` says whether the round was `clipped` or `projected`.

    Args:
        num_arms: K.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon. It only sets defaults.
        horizon: T.
        feature_dimension: d.
        feature_bound: L, a bound on the length of every arm's features. It sets a constant, and a
            longer arm is used as it is, with no guarantee.
        parameter_bound: S >= ||theta||. The default, sqrt(d) sigma^(1/epsilon) / L, holds if the
            arms can reach the length L along each of d perpendicular directions.
        central_moment, ridge, least_deviation, damping, delta, radius_scale: as in `HvtUCB`.

    >>> policy = jb.baselines.ContextualHvtUCB(2, 1.5, 1.0, horizon=1000, feature_dimension=2)
    >>> print(policy.probabilities(policy.init(), jb.Context(features=[[0.5, 0.0], [0.6, 0.8]])))
    [0. 1.]
    """

    epsilon: Epsilon
    sigma: Positive
    horizon: Horizon
    _: KW_ONLY
    shared_dimension: None = static(default=None, init=False)
    feature_dimension: int = static(kw_only=True)
    feature_bound: Positive = 1.0
    parameter_bound: Positive | None = None
    central_moment: Positive | None = None
    ridge: Positive | None = None
    least_deviation: Positive | None = None
    damping: Positive = 4.0
    delta: Probability | None = None
    radius_scale: Positive = 1.0
    _rule: fixed.HvtUCB = field(init=False)

    _knobs: ClassVar[tuple[str, ...]] = ("radius_scale",)
    _about = About(
        regime="contextual",
        knows="epsilon, sigma, T, length of features",
        assumes="central moment, linear means",
        regret="d T^(1/e), up to logs",
        cost="K d^2; d^3 more to project",
        source="Wang, Zhang, Zhao, Zhou 2025",
        caveats="HvtUCB on features that change, with the same caveats. One model serves all arms.",
    )

    def __post_init__(self) -> None:
        if self.feature_dimension is None:
            raise ValueError("feature_dimension must be the number of columns of context.features")
        super().__post_init__()
        self._set(**checked_arguments(self))
        # The constants depend on the arms only through d and L, which these arms have too.
        axes = np.eye(self._dimension)
        rule = fixed.HvtUCB(
            self.feature_bound * np.vstack([axes, -axes]),
            self.epsilon,
            self.sigma,
            self.horizon,
            damping=self.damping,
            radius_scale=self.radius_scale,
            **{name: getattr(self, name) for name in _OPTIONS},
        )
        self._set(_rule=rule)

    def init(self) -> State:
        return _without_arms(self._rule.init())

    def probabilities(self, state: State, context: Context) -> Array:
        features, available = self._read(context)
        whole = _with_arms(self._checked(state), features)
        estimates, widths = self._rule._assess_arms(whole, features)
        bounds = estimates - widths
        chosen = is_arm(first_least(jnp.where(available, bounds, jnp.inf)), self.num_arms)
        is_finite = (jnp.isfinite(bounds) | ~available).all()
        return jnp.where(is_finite, chosen.astype(float), jnp.nan)

    def update(
        self,
        state: State,
        arm: ArrayLike,
        loss: ArrayLike,
        context: Context,
        probability: ArrayLike | None = None,
    ) -> tuple[State, dict]:
        """Learn that `arm`, chosen in `context`, lost `loss`. It needs no importance weight."""
        arm, loss = self._feedback(arm, loss, probability)
        played = self._read(context)[0][arm][None]
        whole = _with_arms(self._checked(state), played)
        whole, info = self._rule._learn(whole, played, jnp.int32(0), loss)
        is_finite = jnp.isfinite(whole.parameter.value).all() & jnp.isfinite(loss)
        return _without_arms(whole._replace(sound=whole.sound & is_finite)), info

    def check_horizon(self, horizon: int) -> None:
        self._rule.check_horizon(horizon)


def _with_arms(state: State, features: Array) -> fixed.State:
    """The state that `HvtUCB` would have if these were its arms."""
    whitened = CompensatedSum.of(matmul(state.root.value, features.T))
    ellipsoid = Ellipsoid(whitened, state.root, None)
    return fixed.State(
        jnp.int32(0), state.sound, state.round, ellipsoid, state.parameter, state.axes
    )


def _without_arms(state: fixed.State) -> State:
    assert state.ellipsoid.root is not None
    return State(state.sound, state.round, state.ellipsoid.root, state.parameter, state.axes)
