"""The stand-in device and Triton's interpreter each change a process for good, so their tests get their own."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch is too old to register a device from Python",
)


@pytest.fixture(scope="module")
def cases(pytestconfig, tmp_path_factory):
    """The inner run's cases, as elements of its JUnit report. None has failed."""
    report, files = (
        tmp_path_factory.mktemp("stand-in") / "report.xml",
        sorted(Path(__file__).parent.glob("on_*.py")),
    )
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "--tb=short",
            "-p",
            "no:cacheprovider",
            "--junitxml",
            report,
            *files,
        ],
        env={**os.environ, "TRITON_INTERPRET": "1", "PYTEST_ADDOPTS": ""},
        cwd=pytestconfig.rootpath,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    cases = list(ElementTree.parse(report).iter("testcase"))
    assert {case.get("classname").rpartition(".")[2] for case in cases} == {file.stem for file in files}
    return cases


def skipped(cases):
    return {case.get("name"): skip.get("message") for case in cases for skip in case.iter("skipped")}


def test_whole_fits_pass_on_the_stand_in_accelerator(cases):
    assert {name: reason for name, reason in skipped(cases).items() if "triton" not in reason} == {}


def test_those_with_triton_ran_too(cases):
    if find_spec("triton") is None:
        pytest.skip(f"Triton is not installed, so {len(skipped(cases))} tests on the stand-in were skipped")
    assert skipped(cases) == {}
