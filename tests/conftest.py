import ctypes
import gc
import os
import platform
from pathlib import Path

import jax
import jaxtyping
import pytest

import elvjax as elv
import tests.shapes  # noqa: F401  (the hook below finds it by name, but does not import it)

# The package loads its modules on first use, so none of these is loaded yet.
SHAPED = "numerics market marginals kernels basket model localvol products engines calibration risk"
jaxtyping.install_import_hook([f"elvjax.{name}" for name in SHAPED.split()], "tests.shapes.checked")

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_enable_x64", True)
# The suite's time is compilation, which these cut to a quarter. `make test-optimised` runs without.
QUICK_TO_COMPILE = f"--xla_backend_optimization_level={os.environ.get('XLA_LEVEL', 0)}"
QUICK_TO_COMPILE += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # later versions abort at this flag
    QUICK_TO_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_TO_COMPILE)
# Tracing makes millions of objects that live on, and sweeping them is slow.
gc.set_threshold(200_000, 20, 100)
# Workers and commands under test share compiled programs, which halves the suite's time.
CACHE = Path(__file__).resolve().parents[1] / ".jax_cache"
os.environ.setdefault("ELVJAX_CACHE_DIR", str(CACHE))
jax.config.update("jax_compilation_cache_dir", os.environ["ELVJAX_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def programs_shared_with_commands(monkeypatch):
    """A command run in this process reuses what is compiled here, and keeps no copy of its own."""
    monkeypatch.setattr("elvjax.programs.program._is_storing", lambda: False)


@pytest.fixture(autouse=True, scope="module")
def memory_returned_after_slow_checks(request):
    """Their programs, and what glibc keeps from compiling them, would fill the memory."""
    yield
    own = (item for item in request.session.items if item.path == request.path)
    if any(item.get_closest_marker("slow") for item in own):
        jax.clear_caches()
        gc.collect()
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)


@pytest.fixture(autouse=True, scope="session")
def few_refits_in_reports():
    """The tests of parameters' errors take the full number."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("elvjax.calibration.parameter_errors._REFITS", 2)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real quotes and published values, which the project does not ship."""
    if not SHARED_DATA.is_dir():
        if os.environ.get("ELVJAX_REQUIRE_DATA"):
            pytest.fail("../shared/data is absent, and CI may not skip the tests that read it")
        pytest.skip("../shared/data is absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def dow_market(data):
    folder = data / "dow_2021-12-08"
    return elv.read_market(
        folder / "quotes.csv", weights=folder / "weights.csv", index="DJX", rate=0
    )


@pytest.fixture(scope="session")
def dow_fit(dow_market):
    return elv.calibrate(dow_market)


@pytest.fixture(scope="session")
def small_market():
    """Synthetic, and of the Dow's shape, so that the two share their compiled programs."""
    return elv.synthetic_market()


@pytest.fixture(scope="session")
def small_fit(small_market):
    return elv.calibrate(small_market)
