"""The steps of CMakeLists.txt that need GNU Radio's interpreter. Each prints its result, or why it failed."""

import ast
import os
import re
import shutil
import site
import subprocess
import sys
from importlib import metadata
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"


def requirements(key: str) -> list[str]:
    # Python 3.10 has no TOML parser, and these lists are valid Python.
    return ast.literal_eval(re.search(rf"^{key} = (\[.*?\])$", PROJECT.read_text(), re.MULTILINE | re.DOTALL)[1])


def fail(message: str) -> None:
    print(message)
    sys.exit(1)


def fetch(folder: str) -> None:
    """Install into ``folder`` only what the system lacks or has too old, and print where it went."""
    import numpy

    wanted = [*requirements("dependencies"), *requirements("plot"), f"numpy=={numpy.__version__}"]
    packages = Path(folder, "lib", f"python{sys.version_info[0]}.{sys.version_info[1]}", "site-packages")
    stamp = Path(folder, "fetched.txt")
    if not (stamp.exists() and packages.is_dir() and stamp.read_text() == repr([sys.executable, wanted])):
        # What one user has under ~/.local does not count: the installation serves them all.
        options = {"stdout": sys.stderr, "env": os.environ | {"PYTHONNOUSERSITE": "1"}}
        pip = [Path(folder, "bin", "python"), "-m", "pip", "--quiet", "--disable-pip-version-check"]
        if subprocess.call([sys.executable, "-m", "venv", "--clear", "--system-site-packages", folder], **options):
            fail("Cannot make a venv to fetch packages with. On Debian: apt install python3-venv")
        if subprocess.call([*pip, "install", *wanted], **options):
            fail("pip could not fetch the dependencies. To supply them yourself: -DQMIMO_FETCH_DEPENDENCIES=OFF")
        for tool in ("pip", "pip-*", "setuptools*", "pkg_resources", "_distutils_hack", "distutils-precedence.pth"):
            for path in packages.glob(tool):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        stamp.write_text(repr([sys.executable, wanted]))
    print(packages)


def check() -> None:
    """Fail unless the interpreter has every dependency."""
    from packaging.requirements import Requirement  # GNU Radio depends on it

    def met(requirement: Requirement) -> bool:
        try:
            return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
        except metadata.PackageNotFoundError:
            return False

    needed = [
        item for item in map(Requirement, requirements("dependencies")) if not item.marker or item.marker.evaluate()
    ]
    if missing := [str(item) for item in needed if not met(item)]:
        fail(f"{sys.executable} lacks {', '.join(missing)}. Install them, or use -DQMIMO_FETCH_DEPENDENCIES=ON")


def site_folder(prefix: str) -> None:
    """Print the folder under ``prefix`` in which this interpreter looks for packages, or else the usual one."""
    folders = [os.path.relpath(folder, prefix) for folder in (*site.getsitepackages(), site.getusersitepackages())]
    usual = f"lib/python{sys.version_info[0]}.{sys.version_info[1]}/site-packages"
    searched = next((folder for folder in folders if folder.startswith("lib")), None)
    if searched is None:
        print(f"-- Python does not look under {prefix}: after installing, run bin/qmimo register", file=sys.stderr)
    print(searched or usual)


if __name__ == "__main__":
    {"fetch": fetch, "check": check, "site": site_folder}[sys.argv[1]](*sys.argv[2:])
