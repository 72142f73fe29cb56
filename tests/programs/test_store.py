import os
import subprocess
import sys

import pytest

# A new process each time: within one, JAX would remember what it has traced and linked.
SCRIPT = """
import pathlib, sys
import equinox as eqx, jax.numpy as jnp, numpy as np
from elvjax.programs.program import stored_in, stored_jit

class Box(eqx.Module):
    contents: object

def solved(system, power):
    print("traced")
    return Box(jnp.linalg.solve(*system.contents) ** power)

solved = stored_jit(solved, static_argnames="power")
with stored_in(pathlib.Path(sys.argv[1])):
    for size, power in eval(sys.argv[2]):
        print(solved(Box((2 * np.eye(size), np.full(size, 6.0))), power).contents.tolist())
"""


@pytest.fixture
def run(tmp_path):
    def lines(*calls):
        command = [sys.executable, "-c", SCRIPT, str(tmp_path), repr(calls)]
        return subprocess.check_output(command, text=True, env=os.environ | cached).splitlines()

    cached = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    return lines


def test_a_later_run_traces_only_what_is_new_or_damaged(run, tmp_path):
    assert run((1, 1), (1, 1)) == ["traced", "[3.0]", "[3.0]"]
    (first,) = tmp_path.glob("*.program")
    assert run((1, 1), (1, 2), (2, 1)) == ["[3.0]", "traced", "[9.0]", "traced", "[3.0, 3.0]"]
    first.write_bytes(first.read_bytes()[:-9])
    assert run((1, 2), (1, 1)) == ["[9.0]", "traced", "[3.0]"]
    assert run((1, 1)) == ["[3.0]"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory maps")
def test_programs_are_released_before_the_memory_maps_run_out():
    script = """
import jax, numpy as np
from elvjax.numerics import memory_maps

def maps():
    return len(open("/proc/self/maps").readlines())

memory_maps._SECONDS_BETWEEN_COUNTS = 0
sine = jax.jit(jax.numpy.sin)
for size in range(2, 42):
    sine(np.zeros(size))
full = maps()
memory_maps.release_if_crowded()
assert maps() > full - 40
memory_maps._CROWDED = 0
memory_maps.release_if_crowded()
assert maps() <= full - 40 and not sine(np.zeros(2)).any()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_prepared_program_is_compiled_once_and_in_another_thread(tmp_path):
    script = """
import pathlib, sys, threading, numpy as np
from elvjax.programs.program import prepare, stored_in, stored_jit

@stored_jit
def doubled(x):
    print(threading.current_thread() is threading.main_thread())
    return 2 * x

with stored_in(pathlib.Path(sys.argv[1])):
    prepare(doubled, np.zeros(2))
    print(doubled(np.ones(2)).tolist())
"""
    shown = subprocess.check_output([sys.executable, "-c", script, str(tmp_path)], text=True)
    assert shown.splitlines() == ["False", "[2.0, 2.0]"]


def test_threads_that_need_one_program_compile_it_once(tmp_path):
    script = """
import pathlib, sys, time
import numpy as np
from elvjax.programs.program import stored_in, stored_jit
from elvjax.programs.threads import in_background

@stored_jit
def doubled(x):
    print("traced")
    time.sleep(0.2)
    return 2 * x

with stored_in(pathlib.Path(sys.argv[1])):
    waits = [in_background(lambda x=x: doubled(np.float32(x))) for x in range(3)]
    print(*(wait() for wait in waits))
"""
    printed = subprocess.check_output([sys.executable, "-c", script, str(tmp_path)], text=True)
    assert printed.splitlines() == ["traced", "0.0 2.0 4.0"]
