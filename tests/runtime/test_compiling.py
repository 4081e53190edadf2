import sys

import jax
import numpy as np
import pytest

from jaxcal.runtime import compiling


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on mappings is Linux's")
def test_programs_are_dropped_only_when_mappings_run_short(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    compiling.make_room(share=1.0)
    assert not cleared
    compiling.make_room(share=0.0)
    assert cleared


def test_an_option_that_xla_does_not_know_is_left_out():
    options = ("xla_no_such_option", 1), ("xla_backend_optimization_level", 0)
    assert compiling.supported(options) == {"xla_backend_optimization_level": 0}


def test_a_compiled_function_nests_in_jit():
    double = compiling.compiled(static=1)(lambda factor, x: factor * x)
    assert double(2, np.ones(())) == jax.jit(lambda: double(2, np.ones(())))() == 2
