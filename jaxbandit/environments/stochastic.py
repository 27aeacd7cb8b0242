"""Fixed means plus noise."""

from jaxbandit.core import checks
from jaxbandit.core.arrays import ArrayField
from jaxbandit.environments.base import NoisyEnvironment, StationaryEnvironment
from jaxbandit.environments.noise import Noise


class Stochastic(StationaryEnvironment, NoisyEnvironment):
    """The loss of arm a is means[a] plus fresh noise. For a linear instance, pass features @ theta.

    >>> env = jb.Stochastic([-0.25, 0.25], noise=jb.SymmetricPareto(tail_index=1.8, scale=0.2))
    >>> round(env.moment_bound(1.5), 2)
    0.47
    """

    means: ArrayField
    noise: Noise | None = None

    def __post_init__(self) -> None:
        self._set(means=checks.array("means", self.means, "arms"))
        self._accept_noise()
