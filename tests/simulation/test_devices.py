"""A seed gives the same runs on threads, on several devices, in several processes, and after a kill.

XLA compiles a sharded program differently, which can change the last bit. One other run would change the sixth digit.
"""

import ipaddress
import json
import os
import re
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LEVELS

import jaxcal as jc
from jaxcal.cli import main
from jaxcal.runtime import devices
from jaxcal.simulation import comparing

RUNS = 250_000  # a long study: a short one stays on one device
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
def run(path):
    return jc.study(3, experiment, lambda f, *_: f.params, {RUNS}, quantiles=0.3, checkpoint=path, progress=progress)
if cluster:
    try:
        run(checkpoint + ".absent/state")
    except jc.InputError as error:
        print("stopped:", error)
    own = jc.Experiment(np.linspace(1, 10, 10), [1, 2 + jax.process_index()], y=jc.Instrument(u=0.5))
    slope = jc.study(3, own, lambda f, *_: f.params, {RUNS}, checkpoint=f"{{checkpoint}}.{{cluster[1]}}").mean[1]
    fit = jc.fit(own.x_true, jc.Readings(own.y_true, u=0.5))
    print("own slopes", round(slope, 2), round(np.mean(np.asarray(jc.bootstrap(0, fit, {RUNS}).params)[:, 1]), 2))
found = run(checkpoint)
print("result", jax.device_count(), *found.mean.tolist(), *found.sd.tolist(), *found.quantiles[0].tolist())
"""


@pytest.fixture(scope="module")
def expected():
    experiment = jc.Experiment(LEVELS, [1, 2], y=jc.Instrument(u=0.5))
    found = jc.study(3, experiment, lambda fit, *_: fit.params, RUNS, quantiles=0.3)
    return [*found.mean, *found.sd, *found.quantiles[0]]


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


@pytest.mark.thorough
def test_killed_and_resumed_is_identical(expected, tmp_path):
    assert "result" not in outputs(launch(1, tmp_path / "state", "kill"))[0]
    assert (tmp_path / "state").exists()
    assert result(*outputs(launch(1, tmp_path / "state", "finish"))) == (1, expected)


@pytest.mark.thorough
def test_three_devices(expected, tmp_path):
    assert result(*outputs(launch(3, tmp_path / "state", "finish"))) == (3, pytest.approx(expected, rel=1e-14, abs=0))


@pytest.mark.thorough
def test_two_processes(expected, tmp_path):
    # JAX's CPU collectives listen on the address of the host's name.
    if not all(ipaddress.ip_address(found[4][0]).is_loopback for found in socket.getaddrinfo(socket.gethostname(), 0)):
        pytest.skip("the host's name is not a loopback address")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for host, output in enumerate(outputs(*(launch(2, tmp_path / "state", "finish", port, k) for k in range(2)))):
        assert f"own slopes {2.0 + host} {2.0 + host}" in output, output
        assert re.search("stopped: .* cannot be (written|used on host 0)", output), output
        assert result(output) == (4, pytest.approx(expected, rel=1e-14, abs=0))


@pytest.mark.thorough
def test_the_command_compares_two_devices_with_one():
    command = [sys.executable, "-m", "jaxcal", "devices", "line", "--runs", "16384", "--json"]
    found = json.loads(subprocess.check_output(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}))
    line = found["cases"]["line"]
    assert found["devices"] == ["cpu", "cpu"] and (line["compared"], line["differing"]) == (2**18, 0)
    assert line["largest"] < 1e-9 and min(line["rate"], line["cpu_rate"]) > 0


def test_the_command_fails_if_a_device_gives_other_runs(monkeypatch, capsys):
    results = iter([np.zeros((3, 2)), np.array([[0, 1e-9], [1e-3, 0], [np.nan, 0]])])
    monkeypatch.setattr(comparing, "study", lambda *_, **__: SimpleNamespace(values=next(results)))
    monkeypatch.setattr(comparing, "coverage", lambda *_, **__: None)
    monkeypatch.setattr(jax, "devices", lambda *_: [SimpleNamespace(device_kind="mock")])
    assert main(["devices", "line", "--runs", "10", "--json"]) == 1
    out, err = capsys.readouterr()
    assert json.loads(out)["cases"]["line"]["differing"] == 2 and "disagree" in err


def test_beside_a_gpu_small_work_goes_to_the_cpu(monkeypatch):
    def default():
        with devices.for_small_work():
            return jax.config.jax_default_device

    assert default() is None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert default().platform == "cpu"
    assert_allclose(jc.fit(LEVELS, 2 * LEVELS, jc.models.polynomial(0)).params, [11])
    with jax.default_device("cpu"):
        assert default() == "cpu"


# A stand-in for a machine whose default backend is a GPU. A program that is not meant for the CPU is lowered for CUDA.
BESIDE_A_GPU = """
import jax, numpy as np
lower = jax.stages.Traced.lower
def for_the_default(self, *, lowering_platforms=None, **keywords):
    chosen = lowering_platforms or (("cuda",) if jax.config.jax_default_device is None else None)
    return lower(self, lowering_platforms=chosen, **keywords)
jax.stages.Traced.lower, jax.default_backend = for_the_default, lambda: "gpu"
import jaxcal as jc
x = np.arange(1.0, 9)
print(*jc.fit(x, jc.Readings(1 + 2 * x, cov=0.01 * 0.5 ** np.abs(x - x[:, None]))).params.round(9))
"""


@pytest.mark.thorough
def test_beside_a_gpu_a_second_process_can_run_a_cached_program_that_calls_lapack():
    for _ in range(2):
        assert subprocess.check_output([sys.executable, "-c", BESIDE_A_GPU], text=True).split() == ["1.0", "2.0"]
