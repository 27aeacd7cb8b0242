"""Several devices and several processes."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from tests.simulation.toys import ENV, POLICY, Cycle

pytestmark = pytest.mark.optimised


class Grudge(jb.Environment):
    """Raises the loss of the arm last played, so the best arm depends on all the runs."""

    num_arms = 3

    def init(self, key):
        return jax.random.randint(key, (), 0, 3)

    def mean_losses(self, last, round):
        return jnp.where(jnp.arange(3) == last, 0.5, 0.0)

    def step(self, last, round, arm, key):
        return arm, self.mean_losses(last, round)[arm] + 0.1 * jax.random.normal(key)


def experiments():
    return {
        "noise": jb.simulate(
            Cycle(), jb.stack([ENV, ENV]), 30, 37, record=jb.Record(info=["loss"])
        ),
        "adaptive": jb.simulate(POLICY, Grudge(), 30, 37, record=jb.Record(pulls=True)),
    }


def start(setup, folder, *arguments):
    program = f"""
import sys, jax
{setup}
from tests.simulation.test_devices import experiments
for name, result in experiments().items():
    result.save(f"{{sys.argv[1]}}/{{name}}-{{jax.process_index()}}.npz")
"""
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, "-c", program, folder, *map(str, arguments)]
    return subprocess.Popen(command, env=direct | {"JAX_PLATFORMS": "cpu"})


def finish(*children):
    try:
        assert [child.wait(300) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()


def assert_equals_one_process(folder):
    for name, expected in experiments().items():
        result = jb.merge(list(folder.glob(f"{name}-*.npz")))
        field = "loss" if name == "noise" else "pulls"
        np.testing.assert_array_equal(result.recorded[field], expected.recorded[field])
        np.testing.assert_allclose(result.regret, expected.regret, atol=1e-5)


def test_two_devices_equal_one(tmp_path):
    finish(start('jax.config.update("jax_num_cpu_devices", 2)', tmp_path))
    assert jb.load(tmp_path / "noise-0.npz").provenance["devices"] == 2
    assert_equals_one_process(tmp_path)


def test_two_gpus_replay_a_chunk_together():
    program = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from tests.engine.test_gpu_program import ENV, Halving, Machine, jb
Machine.of = lambda _: Machine(tuple(jax.devices()), 1, False)
result = jb.simulate(Halving(), ENV, 150, 64, record=jb.Record([100], losses=True))
assert result.provenance["replayed_chunks"] == 1
assert (result.state[2] == 150 + 8 * (result.recorded["losses"][:, 0] > 0)).all()
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


@pytest.mark.thorough
def test_two_processes_equal_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = """
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    sys.argv[2], num_processes=2, process_id=int(sys.argv[3]),
    coordinator_bind_address=sys.argv[2], cluster_detection_method="deactivate",
)
"""
    finish(*[start(setup, tmp_path, address, index) for index in range(2)])
    assert jb.load(tmp_path / "noise-1.npz").run_numbers.tolist() == list(range(18, 37))
    assert_equals_one_process(tmp_path)
