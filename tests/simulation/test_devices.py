"""A seed gives the same runs on threads, on several devices, in several processes, and after a kill.

XLA compiles a sharded program differently, which can change the last bit. One other run would change the sixth digit.
"""

import ipaddress
import os
import socket
import subprocess
import sys

import pytest
from samples import LEVELS

import jaxcal as jc

RUNS = 150_000
SCRIPT = f"""
import os, signal, sys
import jax, numpy as np, jaxcal as jc

checkpoint, mode, *cluster = sys.argv[1:]
if cluster:
    address = f"127.0.0.1:{{cluster[0]}}"
    jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
kill = lambda done, total: os.kill(os.getpid(), signal.SIGKILL)
experiment = jc.Experiment(np.linspace(1, 10, 10), [1, 2], y=jc.Instrument(u=0.5))
progress = mode == "kill" and kill
found = jc.study(3, experiment, lambda fit, *_: fit.params, {RUNS}, checkpoint=checkpoint, progress=progress)
print("result", jax.device_count(), *found.mean.tolist(), *found.sd.tolist())
"""


@pytest.fixture(scope="module")
def expected():
    found = jc.study(3, jc.Experiment(LEVELS, [1, 2], y=jc.Instrument(u=0.5)), lambda fit, *_: fit.params, RUNS)
    return [*found.mean, *found.sd]


def result(output):
    """The number of devices, and the study's figures."""
    assert "result" in output, output
    devices, *figures = output.partition("result")[2].splitlines()[0].split()
    return int(devices), list(map(float, figures))


def launch(devices, *arguments):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def outputs(*processes):
    try:
        return [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_killed_and_resumed_is_identical(expected, tmp_path):
    assert "result" not in outputs(launch(1, tmp_path / "state", "kill"))[0]
    assert (tmp_path / "state").exists()
    assert result(*outputs(launch(1, tmp_path / "state", "finish"))) == (1, expected)


def test_three_devices(expected, tmp_path):
    assert result(*outputs(launch(3, tmp_path / "state", "finish"))) == (3, pytest.approx(expected, rel=1e-14, abs=0))


def test_two_processes(expected, tmp_path):
    # JAX's CPU collectives listen on the address of the host's name.
    if not all(ipaddress.ip_address(found[4][0]).is_loopback for found in socket.getaddrinfo(socket.gethostname(), 0)):
        pytest.skip("the host's name is not a loopback address")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for output in outputs(*(launch(2, tmp_path / "state", "finish", port, rank) for rank in range(2))):
        assert result(output) == (4, pytest.approx(expected, rel=1e-14, abs=0))
