"""`./run`, with a stand-in for the conda client."""

import json
import os
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import pytest
from helpers import ROOT

CLIENT = """#!/bin/sh
[ "$1" != info ] || { echo '  "file:///mirror/conda-forge/noarch"'; exit; }
while [ "$1" != --prefix ]; do shift; done
mkdir -p "$2/bin" && printf '#!/bin/sh\\n' >"$2/bin/python" && chmod +x "$2/bin/python"
echo installed >>"$LOG"
[ -z "${INTERRUPT:-}" ] || kill -KILL $PPID
"""


@pytest.fixture(params=["checkout", "a folder with spaces"])
def checkout(request, tmp_path):
    folder = tmp_path / request.param
    shutil.copytree(ROOT / "environment", folder / "environment")
    for name in ("run", "environment.yml", "pyproject.toml"):
        shutil.copy(ROOT / name, folder)
    Path("bin").mkdir()
    Path("bin/micromamba").write_text(CLIENT)
    Path("bin/micromamba").chmod(0o755)
    return folder


def run(checkout, *words, **variables):
    here = Path.cwd()
    variables |= {"PATH": f"{here}/bin:{os.defpath}", "LOG": f"{here}/log", "XDG_DATA_HOME": f"{here}/data"}
    return subprocess.run([checkout / "run", *words], env=variables, capture_output=True, text=True, timeout=60)


def installs():
    return Path("log").read_text().count("installed")


def test_it_sets_up_once_and_passes_on_the_folder_the_output_and_the_code(checkout):
    done = run(checkout, "sh", "-c", "pwd; exit 7")
    assert (done.returncode, done.stdout) == (7, f"{Path.cwd()}\n")
    assert run(checkout, "true").stderr == ""
    assert installs() == 1


def test_it_starts_again_after_being_killed_and_after_a_change_of_the_lock(checkout):
    assert run(checkout, "true", INTERRUPT="yes").returncode != 0
    assert run(checkout, "true").returncode == 0
    for file in (checkout / "environment.yml", *checkout.glob("environment/*.lock")):
        file.write_text(file.read_text() + "\n")
    assert run(checkout, "true").returncode == 0
    assert installs() == 3


def test_a_virtual_environment_that_is_in_the_way_is_kept(checkout):
    (checkout / ".venv").mkdir()
    (checkout / ".venv/pyvenv.cfg").write_text("mine")
    assert run(checkout, "true").returncode == 0
    assert [file.read_text() for file in checkout.glob(".tools/*/.venv/pyvenv.cfg")] == ["mine"]


def test_no_two_locked_packages_own_one_file():
    """Which of the two wins depends on the client, so the environment would work with one and not with another."""
    records = [json.loads(path.read_text()) for path in (ROOT / ".venv" / "conda-meta").glob("*.json")]
    if not records:
        pytest.skip("the checkout has no environment of its own")
    owners = Counter(file for record in records for file in record["files"])
    assert [file for file, count in owners.items() if count > 1] == []
