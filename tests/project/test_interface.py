from tests.project.interface import current, recorded


def test_programs_keep_working():
    assert not recorded() - current(), "These were released, and must stay as they are."


def test_nothing_becomes_public_by_accident():
    assert not current() - recorded(), "If these are meant, run python -m tests.project.interface"
