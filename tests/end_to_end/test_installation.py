"""The package as a user installs it, outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, command

HEAVY = {
    "dask",
    "distributed",
    "llvmlite",
    "matplotlib",
    "numpy",
    "pydantic",
    "scipy",
    "xarray",
    "zarr",
}
SCRIPT = "import campaign; print(campaign.run('asian.toml', workers=2).status.values)"


def python(*arguments, executable=sys.executable):
    return subprocess.run([executable, *arguments], capture_output=True, text=True)


def test_help_imports_nothing_heavy():
    done = command("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "resume" in done.stdout and "typer" in imported and not imported & HEAVY


def test_every_public_name_is_there():
    import campaign

    assert all(getattr(campaign, name).__doc__ for name in campaign.__all__)


def main_job(bin_folder):
    """From a folder that holds the user's own storage.py and workers.py."""
    for name in ("storage", "workers"):
        Path(f"{name}.py").write_text("mine = True")
    for arguments in (["init"], ["run", "asian.toml", "--set", "rmse=0.001"], ["report", "asian.zarr"]):
        subprocess.run([bin_folder / "campaign", *arguments], check=True)
    assert subprocess.run([bin_folder / "campaign", "init"]).returncode == 2
    done = python("-c", SCRIPT, executable=bin_folder / "python")
    assert done.stdout.count("converged") == 3, done.stderr
    for program in (f"import storage; {SCRIPT}", f"{SCRIPT}; import workers; assert workers.mine"):
        done = python("-c", program, executable=bin_folder / "python")
        assert done.returncode == 0 or "Rename yours" in done.stderr, done.stderr


def test_the_main_job_beside_the_users_own_modules(folder):
    main_job(Path(sys.executable).parent)


@pytest.mark.study
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("version", ["3.11", "3.13"])
def test_the_main_job_from_an_installation(version, source, folder):
    """Of the last commit. Needs the interpreter on the path, as python3.11 for instance."""
    interpreter = shutil.which(f"python{version}")
    if not interpreter or python("--version", executable=interpreter).returncode:
        pytest.skip(f"there is no python{version}")
    subprocess.run([interpreter, "-m", "venv", "venv"], check=True)
    pip, package = ["venv/bin/python", "-m", "pip", "--quiet"], f"git+file://{ROOT}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", package], check=True)
        package = str(next(folder.glob("*.whl")))
    subprocess.run([*pip, "install", package], check=True)
    main_job(folder / "venv/bin")
