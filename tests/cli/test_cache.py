import os

import pytest
from elvjax.cli.runtime import _trim

import elvjax as elv


def test_the_cache_loses_its_oldest_programs_and_no_other_file(tmp_path, monkeypatch):
    for age, name in enumerate(["new.program", "jit_f-cache", "old.program", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(400_000))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    monkeypatch.setenv("ELVJAX_CACHE_MEGABYTES", "1")
    _trim(tmp_path, (".program", "-cache"))
    left = {file.name for file in tmp_path.iterdir()}
    assert left >= {"new.program", "jit_f-cache", "notes.txt"}
    assert "old.program" not in left
    monkeypatch.setenv("ELVJAX_CACHE_MEGABYTES", "1 GB")
    with pytest.raises(elv.InputError, match="whole number"):
        _trim(tmp_path, (".program",))
