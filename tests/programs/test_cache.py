"""The cache's folder: who may have written to it, and how much of the disk it takes."""

import os
import shutil

import jax
import pytest

import elvjax as elv
from elvjax.programs import cache


@pytest.fixture(autouse=True)
def settings(monkeypatch, tmp_path):
    """What `enable_cache` tells JAX, which this process must not act on."""
    told = {}
    monkeypatch.setattr(jax.config, "update", told.__setitem__)
    monkeypatch.setattr(cache, "_in_use", None)
    monkeypatch.delenv("ELVJAX_CACHE_DIR")
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda *_, **__: tmp_path / "usual")
    monkeypatch.chdir(tmp_path)
    return told


def filled(folder, *names):
    for age, name in enumerate(names):
        (folder / name).write_bytes(bytes(400_000))
        os.utime(folder / name, (1000 - age, 1000 - age))


def left_in(folder):
    return {file.name for file in folder.iterdir()}


def test_the_cache_loses_its_oldest_programs_and_no_other_file(tmp_path, monkeypatch):
    filled(tmp_path, "new.program", "jit_f-cache", "old.program", "notes.txt")
    monkeypatch.setenv("ELVJAX_CACHE_MEGABYTES", "1")
    assert elv.enable_cache(tmp_path) == tmp_path
    assert left_in(tmp_path) == {"new.program", "jit_f-cache", "notes.txt"}
    monkeypatch.setenv("ELVJAX_CACHE_MEGABYTES", "1 GB")
    with pytest.raises(elv.InputError, match="whole number"):
        elv.enable_cache(tmp_path)


def test_pitfall_what_others_can_write_to_is_not_used(tmp_path, settings):
    filled(tmp_path, "jit_f-cache", "jit_g-cache")
    (tmp_path / "jit_f-cache").chmod(0o666)
    tmp_path.chmod(0o755)
    assert elv.enable_cache(tmp_path) and left_in(tmp_path) == {"jit_g-cache"}
    tmp_path.chmod(0o777)
    with pytest.warns(elv.ElvWarning, match="chmod 700"):
        assert elv.enable_cache(tmp_path) is None
    assert settings["jax_compilation_cache_dir"] is None


def test_pitfall_on_a_nearly_full_disk_results_come_first(tmp_path, monkeypatch, settings):
    filled(tmp_path, "a.program", "jit_f-cache")
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    elv.enable_cache(tmp_path)
    cache.cache_in_use().write("b", b"code")
    assert not left_in(tmp_path) and settings["jax_compilation_cache_dir"] is None


def test_pitfall_a_remote_cache_is_left_to_jax(tmp_path, monkeypatch, settings):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/jax")
    assert elv.enable_cache() == tmp_path / "usual"
    assert left_in(tmp_path) == {"usual"} and not settings


def test_pitfall_a_damaged_entry_of_jaxs_is_deleted(tmp_path):
    filled(tmp_path, "jit_f-1-cache", "jit_g-2-cache")
    mend = cache.Cache(tmp_path).mend
    assert mend("Error reading persistent compilation cache entry for 'jit_f': error: truncated")
    assert left_in(tmp_path) == {"jit_g-2-cache"} and not mend("Some quotes were dropped.")
