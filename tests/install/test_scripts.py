"""scripts/run and scripts/setup, with stand-ins for the commands that would change the machine."""

from pathlib import Path

import pytest
import yaml

import qmimo

# A python whose venv holds a pip that only records its arguments.
PYTHON = """
case "$*" in
*"-m venv"*) mkdir -p "$4/bin" && cp "$0" "$4/bin/python" && echo "python $*" >>"$HOME/log" ;;
*"pip install"*) echo "pip $*" >>"$HOME/log"; [ ! -e "$HOME/offline" ] || exit 1
    printf '#!/bin/sh\\npwd; echo "$@"; cat' >"${0%/*}/qmimo"; chmod +x "${0%/*}/qmimo" ;;
*numpy*) echo 1.24.2 ;;
*gnuradio*) [ -e "$HOME/gnuradio" ] ;;
esac
"""
STAND_INS = {
    "python3": PYTHON,
    "apt-get": 'echo "apt-get $*" | tee -a "$HOME/log" >&2; cat; touch "$HOME/gnuradio"',
    "sudo": '"$@"',
}
TOOLS = "cat chmod cksum cp dirname env grep id mkdir readlink rm sed tee touch"


@pytest.fixture
def fresh(machine):
    """A machine without GNU Radio."""
    folder = machine.top / "bin"
    folder.mkdir()
    for tool in TOOLS.split():
        (folder / tool).symlink_to(machine.run("sh", "-c", f"command -v {tool}").strip())
    for name, script in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}")
        (folder / name).chmod(0o755)
    finder = machine.source / "scripts/find-python"
    finder.write_text(finder.read_text().replace("/usr/bin/python3 ", ""))
    machine.environment |= {"PATH": str(folder), "QMIMO_PYTHON": ""}
    return machine


def test_the_first_run_sets_up_and_the_second_does_nothing(fresh):
    command = [fresh.source / "scripts/run", "decode", "a b"]
    assert fresh.run(*command, input="samples") == f"{fresh.top}/elsewhere\ndecode a b\nsamples"
    assert fresh.errors.index("installing from apt") < fresh.errors.index("apt-get install")
    log = (fresh.home / "log").read_text()
    assert " gnuradio " in log and "venv --system-site-packages" in log and "numpy==1.24.2" in log
    fresh.run(*command, input="")
    assert fresh.errors == "" and (fresh.home / "log").read_text() == log
    with (fresh.source / "pyproject.toml").open("a") as file:
        file.write("\n")
    fresh.run(*command, input="")
    assert (fresh.home / "log").read_text().removeprefix(log).startswith("pip ")


def test_a_failed_set_up_is_tried_again(fresh):
    (fresh.home / "offline").touch()
    fresh.run(fresh.source / "scripts/run", status=2)
    (fresh.home / "offline").unlink()
    assert "demo" in fresh.run(fresh.source / "scripts/run", "demo", input="")


def test_a_venv_of_the_users_is_never_deleted(fresh):
    (fresh.source / ".venv").mkdir()
    (fresh.source / ".venv/mine").touch()
    fresh.run(fresh.source / "scripts/run", status=2)
    assert "cannot import GNU Radio" in fresh.errors and (fresh.source / ".venv/mine").exists()


def test_gnu_radios_python_is_found_when_another_is_first_on_path(machine):
    other = machine.top / "python3"
    other.write_text("#!/bin/sh\nexit 1")
    other.chmod(0o755)
    found = machine.run(machine.source / "scripts/find-python", env={"PATH": f"{machine.top}:/usr/bin:/bin"})
    machine.run(found.strip(), "-c", "from gnuradio import gr")


def test_the_manifest_has_the_packages_version():
    assert yaml.safe_load((Path(__file__).parents[2] / "MANIFEST.yml").read_text())["version"] == qmimo.__version__
