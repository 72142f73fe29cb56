"""Programs on disk. Each run is a new process: within one, JAX remembers what it has traced."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys, threading, time
import equinox as eqx, jax, jax.numpy as jnp, numpy as np
import elvjax as elv
from elvjax.programs.program import derivative_along, prepare, program
from elvjax.programs.threads import in_background

def solved(system, power):
    print("traced", *["aside"] * (threading.current_thread() is not threading.main_thread()))
    time.sleep(0.1)
    return elv.Marginal(jnp.linalg.solve(*system) ** power)

solved = program(solved, static_argnames="power")

def solve(size, power, right=6.0):
    return solved((2 * np.eye(size), right * np.ones(size)), power).log_slopes

def show(*arguments):
    print(solve(*arguments).tolist())
"""


@pytest.fixture
def run(tmp_path):
    def lines(code, cache=True):
        command = [sys.executable, "-c", f"{SCRIPT}\n{'elv.enable_cache()' * cache}\n{code}"]
        settings = os.environ | {"ELVJAX_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(command, text=True, env=settings).splitlines()

    return lines


@pytest.mark.smoke
def test_a_later_run_traces_only_what_is_new_or_unsound(run, tmp_path):
    assert run("show(1, 1); show(1, 1)") == ["traced", "[3.0]", "[3.0]"]
    (first,) = tmp_path.glob("*.program")
    assert not list(tmp_path.glob("*solved*")), "it is in JAX's cache as well"
    assert run("show(1, 1); show(1, 2)") == ["[3.0]", "traced", "[9.0]"]
    (second,) = set(tmp_path.glob("*.program")) - {first}
    first.write_bytes(first.read_bytes()[:-9])
    second.chmod(0o666)
    assert run("show(1, 1); show(1, 2)") == ["traced", "[3.0]", "traced", "[9.0]"]
    renamed = "import platform; platform.node = lambda: 'another host'"
    assert run(f"{renamed}; show(1, 1); show(1, 2)") == ["[3.0]", "[9.0]"]


@pytest.mark.smoke
def test_forward_mode_around_a_program_is_kept_too(run):
    slope = "print(derivative_along(lambda right: solve(1, 2, right), 6.0, 1.0).tolist())"
    assert run(slope) == ["traced", "[3.0]"]
    assert run(slope) == ["[3.0]"]


def test_a_program_may_take_any_number_of_arguments(run):
    code = """
def total(first, *others, power):
    return (first + sum(others)) ** power

print(program(total, "power")(1.0, 2.0, 3.0, power=2))
"""
    assert run(code) == ["36.0"]


def test_a_program_that_holds_the_users_own_code_is_not_kept(run, tmp_path):
    code = """
def payoff(x):
    return 2 * x

from elvjax.programs.stage import Stage, Static

def applied(x, function):
    return function.value(x)

print(Stage("it", applied).forward(np.ones(1), (Static(payoff),)).tolist())
"""
    assert run(code) == ["[2.0]"] and not list(tmp_path.glob("*.program"))


@pytest.mark.parametrize("cache", [True, False])
def test_threads_that_need_one_program_compile_it_once(run, cache):
    code = """
prepare(solved, (np.eye(1), np.ones(1)), 1)
waits = [in_background(lambda: solve(1, 1).item()) for _ in range(2)]
time.sleep(0.05)
print(solve(1, 1).item(), *(wait() for wait in waits))
"""
    assert run(code, cache) == ["traced aside", "3.0 3.0 3.0"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory maps")
def test_pitfall_ever_new_programs_are_released_before_the_memory_maps_run_out(run):
    code = """
from elvjax.programs import memory_maps

def maps():
    return len(open("/proc/self/maps").readlines())

def sine(x, times):
    return jnp.sin(times * x)

sine, start = program(sine, "times"), (solve(1, 1), maps())[1]
memory_maps._SECONDS_BETWEEN_COUNTS = 0
memory_maps._CROWDED = (start + 40) / int(open("/proc/sys/vm/max_map_count").read())
print(max((sine(1.0, times), maps())[1] for times in range(60)) - start)
"""
    assert int(run(code, cache=False)[-1]) < 80  # sixty programs take at least 120
