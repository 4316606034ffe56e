import os
from pathlib import Path

import pytest
from hypothesis import settings

from qmimo.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of recordings and measured channels, which is not part of the project."""
    folder = Path(os.environ.get("QMIMO_TEST_DATA", Path(__file__).resolve().parents[2] / "shared")).resolve()
    if not (folder / "captures").is_dir():
        reason = f"no test data in {folder}; set QMIMO_TEST_DATA"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def qmimo_command(capsys):
    """Run the command line in this process: (status, standard output, standard error)."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run
