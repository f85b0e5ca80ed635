"""The stand-in device and Triton's interpreter each change a process for good, so their tests get their own."""

import os
import subprocess
import sys
from pathlib import Path


def test_whole_fits_on_the_stand_in_accelerator(pytestconfig):
    tests = Path(__file__).with_name("on_stand_in.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", tests],
        env={**os.environ, "TRITON_INTERPRET": "1", "PYTEST_ADDOPTS": ""},
        cwd=pytestconfig.rootpath,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert done.returncode == 0, done.stdout + done.stderr
