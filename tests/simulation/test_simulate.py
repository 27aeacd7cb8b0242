import dataclasses
import subprocess
import sys

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import executable
from jaxbandit.game.round import run_keys
from tests.simulation.toys import ENV, POLICY, Cycle, Poisoned

LOSSES = jb.Record(range(1, 41), info=["loss"])


def losses_seen(env=ENV, policy=None, **options):
    return jb.simulate(policy or Cycle(), env, 40, record=LOSSES, **options).recorded["loss"]


def test_the_default_record():
    result = jb.simulate(POLICY, ENV, horizon=1e4, runs=5)
    assert isinstance(result.regret, np.ndarray)
    assert result.regret.shape == (5, 200)
    assert (result.rounds[0], result.rounds[-1]) == (1, 10_000)
    assert (np.diff(result.rounds) > 0).all()
    assert (np.diff(result.regret) > 0).all()
    assert result.mean()[-1] < 0.2 * 10_000 * ENV.means.mean()


@pytest.mark.parametrize("horizon", [1, 2, 199, 200, 201, 230, 10**9])
def test_recorded_rounds_are_distinct_and_end_at_the_horizon(horizon):
    rounds = jb.simulation.recording.recorded_rounds(jb.Record(), horizon, 1)
    assert len(set(rounds)) == len(rounds) == min(horizon, 200)
    assert rounds[-1] == horizon


@pytest.mark.optimised
def test_what_is_recorded_adds_up_and_does_not_change_the_play():
    fields = {"pulls": True, "probabilities": True, "info": ["gamma", "bonus"], "worst": ["gamma"]}
    full = jb.simulate(POLICY, ENV, 300, 5, record=jb.Record(range(1, 301), **fields))
    kept = full.recorded
    np.testing.assert_allclose(full.regret, (kept["probabilities"] @ ENV.means).cumsum(1), 1e-5)
    assert (kept["pulls"].sum(2) == full.rounds).all()
    assert kept["bonus"].shape == (5, 300, 3)
    np.testing.assert_array_equal(kept["worst_gamma"], np.maximum.accumulate(kept["gamma"], 1))
    sparse = jb.simulate(POLICY, ENV, 300, 5, record=jb.Record([7, 300], **fields))
    np.testing.assert_array_equal(sparse.regret, full.regret[:, [6, 299]])
    np.testing.assert_array_equal(sparse.recorded["pulls"], kept["pulls"][:, [6, 299]])


@pytest.mark.optimised
def test_regret_is_summed_with_compensation():
    result = jb.simulate(Cycle(), jb.Stochastic([0.0, 0.1, 0.1]), 300_000)
    plain = np.tile(np.float32([0, 0.1, 0.1]), 100_000).cumsum()[-1]
    assert plain != pytest.approx(20_000, rel=1e-3)
    assert result.regret[0, -1] == pytest.approx(20_000, rel=2e-7)


@pytest.mark.optimised
def test_a_run_gets_the_same_random_numbers_in_any_company():
    crowd = losses_seen(runs=1000, seed=3)
    np.testing.assert_array_equal(losses_seen(runs=1, seed=3), crowd[:1])
    np.testing.assert_array_equal(losses_seen(runs=1000, seed=3, part=(3, 4)), crowd[750:])
    stacked = losses_seen(jb.stack([ENV, ENV]), runs=4, seed=3)
    np.testing.assert_array_equal(stacked[0], crowd[:4])
    assert not np.isin(stacked[1], crowd[:4]).any()
    assert not np.isin(losses_seen(runs=1, seed=3 + 2**32), crowd[:1]).any()


def test_policies_see_the_same_noise():
    record = jb.Record(range(1, 41), pulls=True, probabilities=True, info=["estimate"])
    kept = jb.simulate(POLICY, ENV, 40, record=record).recorded
    played = np.diff(kept["pulls"], axis=1, prepend=0)
    noise = (kept["estimate"] * kept["probabilities"]).sum(2) - played @ ENV.means
    np.testing.assert_allclose(noise, losses_seen() - ENV.means[np.arange(40) % 3], atol=1e-5)


def test_ten_thousand_runs_share_no_stream():
    instances, runs = np.divmod(np.arange(10_000), 100)
    assert len(set(zip(*run_keys(0, instances, runs), strict=True))) == 10_000
    losses = losses_seen(jb.stack([ENV] * 100), runs=100).reshape(10_000, 40)
    # No stream is another's, even shifted in time.
    windows = np.lib.stride_tricks.sliding_window_view(losses, 4, axis=1).reshape(-1, 4)
    assert len(np.unique(windows.copy().view("V16"))) == len(windows)


def test_a_stack_equals_its_members_whether_or_not_blocks_mix_them():
    policies = [dataclasses.replace(POLICY, epsilon=epsilon) for epsilon in (1.2, 1.4, 1.5)]
    alone = [jb.simulate(policy, ENV, 50, 5).regret for policy in policies]
    for runs in (5, 600):
        stacked = jb.simulate(jb.stack(policies), ENV, 50, runs)
        np.testing.assert_allclose(stacked.regret[:, :5], alone, rtol=1e-4)


def test_a_stack_may_mix_integers_and_floats():
    envs = jb.stack([Poisoned(0, 5), Poisoned(1.0, 7.5)])
    losses = losses_seen(envs, runs=600)
    assert losses[0].max() < 5
    assert (losses[1] == 7.5).all()


def test_new_numbers_do_not_compile():
    jb.simulate(POLICY, ENV, 10, 5)
    before = executable._compiled.cache_info().misses
    env = jb.Stochastic([0.1, 0, 1], jb.SymmetricPareto(3, 1))
    jb.simulate(jb.BonusINF(3, 2, 9), env, 777, 5, seed=9)
    assert executable._compiled.cache_info().misses == before


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_bad_loss_marks_its_run_and_round_and_no_other(poison):
    record = jb.Record(range(1, 41))
    is_bad = ~np.isfinite(losses_seen(Poisoned(0.004, poison), runs=16, on_failure="mark"))
    expected = np.where(is_bad.any(1), is_bad.argmax(1) + 1, 0)
    assert 0 < np.count_nonzero(expected) < 8
    run = np.where(expected, expected, 99).argmin()
    with pytest.raises(
        jb.SimulationError, match=f"run {run} failed in round {expected[run]}:"
    ) as error:
        jb.simulate(POLICY, Poisoned(0.004, poison), 40, 16, record=record)
    result, clean = error.value.result, jb.simulate(POLICY, Poisoned(0.0), 40, 16, record=record)
    np.testing.assert_array_equal(result.failed_at, expected)
    is_after = np.maximum.accumulate(is_bad, 1)
    np.testing.assert_array_equal(result.regret, np.where(is_after, np.nan, clean.regret))
    assert "failed" in result.summary()


def test_a_users_state_that_overflows_or_a_false_distribution_is_caught():
    class Doubling(Cycle):
        def init(self):
            return 0, 1.0, -jnp.inf

        def select(self, state, key):
            return 0

        def update(self, state, arm, loss):
            return (0, 2 * state[1], state[2]), None

    class Unnormalised(Cycle):
        def probabilities(self, state):
            return jnp.full(3, jnp.where(state < 4, 1 / 3, 0.5))

    assert jb.simulate(Doubling(), ENV, 200, on_failure="mark").failed_at == [128]
    assert jb.simulate(Unnormalised(), ENV, 200, on_failure="mark").failed_at == [5]


def test_a_plain_class_works_and_is_read_afresh():
    class Fixed:
        def __init__(self, arm):
            self.arm = arm

        def init(self):
            return ()

        def select(self, state, key):
            return jnp.array(self.arm)

        def update(self, state, arm, loss):
            return state, ()

    policy = Fixed(1)
    assert jb.simulate(policy, ENV, 10).regret[0, -1] == pytest.approx(3)
    policy.arm = 2
    assert jb.simulate(policy, ENV, 10).regret[0, -1] == pytest.approx(5)


def test_a_subclass_of_ours_is_treated_as_written_for_one_run():
    class Halving(jb.BonusINF):
        def update(self, state, arm, loss):
            chex.assert_rank([arm, loss], 0)
            return super().update(state, arm, loss / 2)

    halved = jb.simulate(Halving(3, 1.5, 1.0), jb.Stochastic([0.0, 0.6, 1.0]), 50, 5)
    plain = jb.simulate(jb.BonusINF(3, 1.5, 1.0), jb.Stochastic([0.0, 0.3, 0.5]), 50, 5)
    np.testing.assert_allclose(halved.regret, 2 * plain.regret, rtol=1e-4)


def test_a_progress_bar_shows_only_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    jb.simulate(POLICY, ENV, 10, 5)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jb.simulate(POLICY, ENV, 10, 5)
    assert "100%" in capsys.readouterr().err


def test_a_sigma_below_the_moment_bound_gets_a_warning():
    with pytest.warns(UserWarning, match="sigma=0.1 is below") as caught:
        jb.simulate(jb.BonusINF(3, 1.5, 0.1), ENV, 10, 5)
    assert caught[0].filename == __file__
    jb.simulate(jb.BonusINF(3, 1.5, ENV.moment_bound(1.5)), ENV, 10, 5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"policy": jb.BonusINF(4, 1.5, 1.0)}, "4 arms and the environment has 3"),
        ({"policy": jb.BonusINF(3, 1.9, 1.0)}, "too heavy.*check_moments=False"),
        ({"policy": [POLICY]}, "jb.stack"),
        ({"policy": ENV, "env": POLICY}, "the policy must be"),
        ({"policy": jb.stack([POLICY] * 2), "env": jb.stack([ENV] * 3)}, "2 policies and 3"),
        ({"env": jb.Replay(np.zeros((9, 3)))}, "shorter than the horizon"),
        ({"policy": jb.BonusINF(3, 1.5, 1e60)}, "too large for float32"),
        ({"policy": jb.BonusINF(3, 1.5, 1e-60), "check_moments": False}, "too small for float32"),
        ({"horizon": 2**31}, "round counter"),
        ({"horizon": 0}, "horizon"),
        ({"runs": 0}, "runs"),
        ({"seed": -1}, "seed"),
        ({"on_failure": "ignore"}, "on_failure"),
        ({"part": (2, 2), "runs": 4}, "index of a part"),
        ({"record": jb.Record([5, 3])}, "increasing"),
        ({"record": jb.Record([11])}, "horizon"),
        ({"record": jb.Record(info=["gama"])}, "'gama'.*has beta, gamma"),
        (
            {"horizon": 10**9, "runs": 10**4, "record": jb.Record(range(1, 10**9))},
            "GB.*fewer rounds",
        ),
        ({"runs": 4 * 10**9, "horizon": 1000}, "GB.*lower runs"),
    ],
)
def test_a_bad_request_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        jb.simulate(**{"policy": POLICY, "env": ENV, "horizon": 10} | changes)


def test_members_of_a_stack_must_share_a_shape():
    with pytest.raises(ValueError, match="member 1 is BonusINF.num_arms=4"):
        jb.stack([POLICY, jb.BonusINF(4, 1.5, 1.0)])
    with pytest.raises(ValueError, match="at least one"):
        jb.stack([])


@pytest.mark.thorough
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    program = """
import sys, jax, jaxbandit as jb
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
jb.simulate(jb.BonusINF(2, 2.0, 1.0), jb.Stochastic([0, 0.5]), 10)
"""
    command = [sys.executable, "-c", program, tmp_path]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert first.count("cache_misses") == second.count("cache_hits") >= 2
    assert "cache_misses" not in second


def test_importing_starts_no_backend_and_changes_no_setting():
    program = """
import jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import jaxbandit.cli.main
assert not xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", program], check=True)
