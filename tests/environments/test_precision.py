import types

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import environments as envs
from jaxbandit.environments.precision import check_gaps


class Subclass(jb.Stochastic):
    table: np.ndarray | None = None


def like_a_users(**fields):
    return types.SimpleNamespace(**fields)


BUILDERS = {
    "Stochastic": jb.Stochastic,
    "Bootstrap": lambda means: jb.Bootstrap([means, means[::-1]]),
    "Replay": lambda means: jb.Replay([means]),
    "Empirical": lambda means: envs.Empirical(means[:, None]),
    "Punisher": lambda means: envs.Punisher(means, 1.0),
    "Drifting": lambda means: envs.Drifting([means], 5),
    "shifted": lambda means: envs.StochasticallyConstrained([0, 0.01], shift=means[0]),
    "corrupted": lambda means: envs.Corrupted(jb.Stochastic(means), 1.0, decoy=[0, 1]),
    "decoy": lambda means: envs.Corrupted(jb.Stochastic([0, 1]), 1.0, decoy=means),
    "a subclass's table": lambda means: Subclass([0, 1], table=means),
    "a user's means": lambda means: like_a_users(means=list(means)),
    "a user's shift": lambda means: like_a_users(means=[0, 0.01], shift=means[0]),
    "a user's wrapper": lambda means: like_a_users(env=jb.Stochastic(means)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_gaps_are_refused_only_where_rounding_loses_them(name):
    means = np.array([0.0, 0.01])
    with jax.enable_x64(False):
        check_gaps(BUILDERS[name](means + 1))
        with pytest.raises(ValueError, match="float32 cannot resolve"):
            check_gaps(BUILDERS[name](means + 1e6))
    with jax.enable_x64(True):
        check_gaps(BUILDERS[name](means + 1e6))
