import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Workers and commands under test share compiled programs, which halves the suite's time.
CACHE = Path(__file__).resolve().parents[1] / ".jax_cache"
os.environ.setdefault("ELVJAX_CACHE_DIR", str(CACHE))
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real quotes and published values, which the project does not ship."""
    if not SHARED_DATA.is_dir():
        if os.environ.get("ELVJAX_REQUIRE_DATA"):
            pytest.fail("../shared/data is absent, and CI may not skip the tests that read it")
        pytest.skip("../shared/data is absent")
    return SHARED_DATA
