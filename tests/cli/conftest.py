import pytest

from nodeflow import cli


@pytest.fixture
def fail(own_folder, capsys):
    """Run a command that must fail, in an empty folder, and return its message."""

    def run(*args):
        with pytest.raises(SystemExit) as stop:
            cli.main(args)
        assert stop.value.code not in (0, None)
        return stop.value.code if isinstance(stop.value.code, str) else capsys.readouterr().err

    return run
