"""Copies grc/ and examples/ into the built package. Everything else is in pyproject.toml.

Mapping them there as packages would do it too, but an editable install would then use an import hook, which
``from gnuradio import qmimo`` does not consult.
"""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithFlowgraphs(build_py):
    def run(self):
        package = Path(self.build_lib, "qmimo")
        shutil.rmtree(package, ignore_errors=True)  # or files since deleted would stay in the wheel
        super().run()
        if not self.editable_mode:
            for name in ("grc", "examples"):
                shutil.copytree(name, package / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))


setup(cmdclass={"build_py": BuildWithFlowgraphs})
