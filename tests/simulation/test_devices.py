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
    """Compiled as in the other processes, since optimising can change the last bit."""
    jax.config.update("jax_disable_most_optimizations", False)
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
    command = [sys.executable, "-m", "jaxcal", "devices", "line", "evaluate", "--runs", "16384", "--json"]
    found = json.loads(subprocess.check_output(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}))
    line = found["cases"]["line"]
    assert found["devices"] == ["cpu", "cpu"] and (line["compared"], line["differing"]) == (16384, 0)
    assert (found["cases"]["evaluate"]["compared"], found["cases"]["evaluate"]["differing"]) == (2, 0)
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


# CPU device 0 stands in for a GPU, and device 1 for the CPU beside it.
NOTHING_ON_THE_CARD = """
import logging, sys, warnings, jax, numpy as np
from jaxcal.runtime import compiling, devices, kernels, stages
# Options are tried on the first CPU device, which here is the stand-in.
for options in compiling.QUICK_TO_COMPILE, compiling.QUICK_TO_RUN, stages.OPTIONS, kernels.IN_ONE_THREAD:
    compiling.supported(options)
card, cpu = jax.devices()
devices._cpu_beside_a_gpu = lambda: cpu if jax.config.jax_default_device is None else None
import jaxcal as jc
warnings.simplefilter("ignore")
compiled = []
class Listener(logging.Handler):
    def emit(self, record):
        if record.msg.startswith("get_compile_options: num_replicas"):
            compiled.append(str(record.args[2]))
logger = logging.getLogger("jax._src.compiler")
logger.addHandler(Listener()), logger.setLevel(logging.DEBUG)
logger.propagate = False

noisy = jc.Instrument(0.1, 2)
experiment = jc.Experiment(np.arange(1.0, 9), [1.0, 2.0], noisy, noisy)
fit = jc.fit(*jc.simulate(0, experiment))
refits = jc.bootstrap(0, fit, 2000)
jc.save(fit, sys.argv[1] + ".json"), jc.write_report(fit, sys.argv[1] + ".html")
kept = [experiment.y_true, fit.params, str(fit), fit.predict([2.0, 3.0]).apply(lambda y: y[1] - y[0]), fit.inverse(5.0)]
kept += [refits.params, refits.confint(), refits.predict(2.0), jc.load(sys.argv[1] + ".json").band(3.0)]
kept += [jc.coverage(0, experiment, 2000), jc.study(0, experiment, lambda fit, *_: fit.params, 100).replay(3)]
on_card = sum(card in array.devices() for array in jax.live_arrays())
print(len(compiled) > 10, sum("id=0" in each for each in compiled), on_card)
jc.study(0, jc.Scenario(lambda key: jax.random.normal(key)), lambda number, *_: number, 300_000)
print("id=0" in compiled[-1])
"""


@pytest.mark.thorough
def test_beside_a_gpu_only_long_work_touches_it(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAXCAL_CACHE": ""}
    printed = subprocess.check_output([sys.executable, "-c", NOTHING_ON_THE_CARD, tmp_path / "fit"], env=environment)
    assert printed.split() == [b"True", b"0", b"0", b"True"]


def test_the_command_fit_starts_jax_without_a_gpu():
    script = "import os; from jaxcal.cli import main; main(['fit', 'absent.csv']); print(os.environ['JAX_PLATFORMS'])"
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split() == ["cpu"]
