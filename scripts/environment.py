"""Usage: environment.py EXTRA COMMAND...   Install the project with an extra into .venv, and run the command there.

A torch that the user already has is borrowed through a .pth file, so that nothing of theirs is written to.
This file needs only the standard library, and runs on Pythons that are too old for the project.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
UNFINISHED = VENV / "unfinished"  # marks a folder that this script began, and may therefore delete
TESTED_TORCH = "2.13.0"
LEAST_PYTHON = [3, 10]
PROBE = """
import json, site, sys, sysconfig
from importlib import metadata, util

torch = util.find_spec("torch")
found = metadata.distribution("torch") if torch and torch.origin else None
folders = [each for each in sys.path if each in (site.getusersitepackages(), *site.getsitepackages())]
print(json.dumps([
    sys.executable, sys.prefix, sys.version_info[:2], sysconfig.get_path("purelib"),
    folders + ([str(found.locate_file(""))] if found else []), found and found.version,
    util.find_spec("triton") is not None,
]))
"""


class Python(NamedTuple):
    """What an interpreter says of itself."""

    executable: str
    prefix: str
    version: list[int]
    own_folder: str  # where it installs packages
    folders: list[str]  # where it finds them
    torch: str | None
    has_triton: bool


def probe(executable: str | Path) -> Python | None:
    """Return an interpreter's facts, or None if it is missing or broken."""
    with suppress(OSError, ValueError, IndexError):
        printed = subprocess.run([executable, "-c", PROBE], capture_output=True, text=True).stdout
        return Python(*json.loads(printed.splitlines()[-1]))
    return None


def users_python(version: list[int] | None = None) -> Python | None:
    """Return the user's first Python that has torch, or else their first. Active environments lead."""
    active = [
        f"{os.environ[name]}/bin/python" for name in ("VIRTUAL_ENV", "CONDA_PREFIX") if name in os.environ
    ]
    on_path = [f"{folder}/python3" for folder in os.get_exec_path()]
    suitable = []
    for name in [os.environ["PYTHON"]] if os.environ.get("PYTHON") else [*active, sys.executable, *on_path]:
        python = probe(name)
        if python is None or python.version < LEAST_PYTHON or Path(python.prefix).resolve() == VENV.resolve():
            continue
        if version in (None, python.version):
            if python.torch:
                return python
            suitable.append(python)
    return suitable[0] if suitable else None


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _venv_python() -> Python:
    """Return the Python of .venv, after making it if there is none. One that was ever finished is kept."""
    if UNFINISHED.exists():
        _say(f"The last set-up of {VENV} did not finish. Starting it again.")
        for entry in (entry for entry in VENV.iterdir() if entry != UNFINISHED):
            shutil.rmtree(entry) if entry.is_dir() and not entry.is_symlink() else entry.unlink()
    if UNFINISHED.exists() or not any(VENV.glob("*")):
        base = users_python()
        if base is None:
            sys.exit("torch-tsne needs Python 3.10 or newer. Name one with PYTHON=/path/to/python.")
        VENV.mkdir(exist_ok=True)
        UNFINISHED.touch()
        _say(f"Making {VENV} from {base.executable}.")
        if subprocess.run([base.executable, "-m", "venv", VENV], stdout=sys.stderr).returncode:
            sys.exit(f"{base.executable} could not make {VENV}. On Debian and Ubuntu, install python3-venv.")
    return probe(VENV / "bin/python") or sys.exit(
        f"{VENV} has no working Python. Remove it and run this again."
    )


def _with_borrowed_torch(python: Python) -> Python:
    lender = users_python(python.version)
    if lender is None or lender.torch is None:
        return python
    _say(f"Using torch {lender.torch} from {lender.prefix}, which is left as it is.")
    lines = [f"import site; site.addsitedir({folder!a})" for folder in dict.fromkeys(lender.folders)]
    # The project comes first, in case the lender has another copy of it.
    Path(python.own_folder, "borrowed.pth").write_text("\n".join([str(ROOT), *lines, ""]), encoding="utf-8")
    return probe(python.executable) or sys.exit(f"The packages of {lender.prefix} do not work in {VENV}.")


def prepare(extra: str) -> None:
    """Install the extra, unless that was done for this pyproject.toml in this place."""
    python = _venv_python()
    stamp = VENV / f"installed-{extra}"
    wanted = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if python.torch and stamp.exists() and stamp.read_text() == wanted:
        return
    for stale in VENV.glob("installed-*") if python.torch is None else [stamp]:
        stale.unlink(missing_ok=True)
    if python.torch is None:
        python = _with_borrowed_torch(python)
    # Some builds of torch bring their Triton under another name, and a second one would hide it.
    extras = f"{extra},triton" if extra == "test" and not python.has_triton else extra
    torch = f"torch=={python.torch or TESTED_TORCH}"
    _say(f"Installing torch-tsne[{extras}] with {torch}. This happens once.")
    pip = [python.executable, "-m", "pip", "install", "--quiet", torch, "--editable", f".[{extras}]"]
    if subprocess.run(pip, cwd=ROOT, stdout=sys.stderr).returncode:
        kept = f" Your torch {python.torch} is never replaced: if it is too old, upgrade it." * bool(
            python.torch
        )
        sys.exit(f"The installation failed; pip's reason is above.{kept}")
    stamp.write_text(wanted)
    UNFINISHED.unlink(missing_ok=True)


def main(arguments: list[str]) -> None:
    """Set up, one process at a time, and become the command."""
    import fcntl  # not on Windows, which installs with pip alone

    if len(arguments) < 2:
        sys.exit("Give a command, as in: scripts/run torch-tsne embed digits --plot map.png")
    extra, *command = arguments
    with open(__file__) as lock:
        with suppress(OSError):  # a network file system may have no such locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        prepare(extra)
    os.environ.update(VIRTUAL_ENV=str(VENV), PATH=os.pathsep.join([str(VENV / "bin"), *os.get_exec_path()]))
    os.execvp(command[0], command)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        sys.exit(f"Could not run {' '.join(sys.argv[2:3])}: {error}")
