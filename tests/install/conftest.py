"""Installations made from a copy of the checkout, and used from elsewhere by a user with a home of their own."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from qmimo.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
SOURCES = "CMakeLists.txt LICENSE MANIFEST.in README.md pyproject.toml setup.py cmake examples grc python scripts"
# What GNU Radio Companion does when it starts, and when it opens a flowgraph.
ASK_GRC = """
import json, sys
from gnuradio import gr, qmimo
from gnuradio.grc.core.platform import Platform
platform = Platform(version=gr.version(), prefs=gr.prefs())
platform.build_library()
flowgraph = platform.make_flow_graph(sys.argv[1])
flowgraph.rewrite()
flowgraph.validate()
blocks = sorted(name for name in platform.blocks if name.startswith("qmimo"))
errors = [str(error) for error in flowgraph.iter_error_messages()]
print(json.dumps([qmimo.__file__, callable(qmimo.frame_sync), blocks, errors]))
"""


class Machine:
    """Runs commands in an empty folder, with no trace of the environment that the tests run in."""

    # GNU Radio's own interpreter, outside any venv.
    python = str(Path(sys.base_prefix, "bin", f"python{sys.version_info[0]}.{sys.version_info[1]}"))

    def __init__(self, top):
        self.top, self.home, self.source = top, top / "home", top / "check out"
        for folder in (self.home, self.source, top / "elsewhere"):
            folder.mkdir()
        for name in SOURCES.split():
            if (ROOT / name).is_dir():
                ignore = shutil.ignore_patterns("__pycache__", "*.egg-info")
                shutil.copytree(ROOT / name, self.source / name, ignore=ignore)
            else:
                shutil.copy(ROOT / name, self.source)
        dropped = ("PYTHON", "GRC_", "GR_", "XDG_", "NUMBA_", "VIRTUAL_ENV")
        self.environment = {key: value for key, value in os.environ.items() if not key.startswith(dropped)}
        self.environment["HOME"] = str(self.home)

    def run(self, *command, status=0, installs=False, **options):
        """Standard output. A command that ``installs`` keeps the real home, for pip's settings and cache."""
        environment = self.environment | options.pop("env", {})
        if installs:
            environment |= {"HOME": os.path.expanduser("~"), "PYTHONNOUSERSITE": "1", "PIP_NO_COMPILE": "0"}
        done = subprocess.run(
            list(map(str, command)),
            cwd=self.top / "elsewhere",
            env=environment,
            capture_output=True,
            text=True,
            **options,
        )
        if installs and done.returncode and "NewConnectionError" in done.stderr and os.environ.get("CI") != "true":
            pytest.skip("pip cannot reach a package index")
        assert done.returncode == status, done.stdout + done.stderr
        self.errors = done.stderr
        return done.stdout

    def assert_decodes(self, command, **options):
        stem = self.top / "recording"
        assert main(["simulate", str(stem), "--frames", "2", "--overwrite"]) == 0
        sent = Path(f"{stem}.sent.jsonl").read_text()
        received = self.run(command, "decode", f"{stem}.sigmf-meta", "--json", **options)
        sent, received = ([json.loads(line)["payload"] for line in text.splitlines()] for text in (sent, received))
        assert len(sent) == 4 and received == sent

    def assert_grc_has_the_blocks(self, place, **options):
        """GRC lists every block and finds no fault in an example, with the package that lies under ``place``."""
        output = self.run(self.python, "-c", ASK_GRC, ROOT / "examples/paper_uplink.grc", **options)
        file, has_block, blocks, errors = json.loads(output.splitlines()[-1])
        assert Path(file).is_relative_to(place) and has_block and errors == []
        assert blocks == sorted(path.name.removesuffix(".block.yml") for path in ROOT.glob("grc/*.block.yml"))

    def files(self, folder):
        found = (path for path in folder.rglob("*") if path.is_file() and ".cache" not in path.parts)
        return {str(path.relative_to(folder)): path.read_bytes() for path in found}


@pytest.fixture
def machine():
    pytest.importorskip("gnuradio.gr")
    # Not under pytest's own folder, which other users may not enter.
    with tempfile.TemporaryDirectory(prefix="qmimo-install-") as top:
        os.chmod(top, 0o755)
        yield Machine(Path(top).resolve())
