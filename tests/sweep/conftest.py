import json

import pytest


@pytest.fixture
def sweep(qmimo_command):
    """The rows of a sweep in this process."""

    def run(flags, *more):
        status, output, error = qmimo_command("sweep", "--json", "--workers", 1, *flags.split(), *more)
        assert status == 0, error
        return [json.loads(line) for line in output.splitlines()]

    return run
