"""What can be checked of the image without an engine."""

import json
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path, PurePosixPath

import pytest
import yaml

from scripts.environment import TESTED_TORCH

ROOT = Path(__file__).resolve().parents[1]
DOCKERFILE = ROOT / "docker/Dockerfile"


def instructions(keyword):
    return re.findall(rf"(?m)^{keyword} (.*)", DOCKERFILE.read_text().replace("\\\n", " "))


def test_hadolint_has_no_remark():
    hadolint = shutil.which("hadolint", path=sysconfig.get_path("scripts")) or shutil.which("hadolint")
    if hadolint is None:
        pytest.skip("hadolint is not installed")
    done = subprocess.run(
        [hadolint, "--failure-threshold", "style", DOCKERFILE], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_base_is_pinned_to_the_torch_that_the_tests_run_on():
    (base,) = instructions("ARG")
    assert re.fullmatch(rf"BASE=pytorch/pytorch:{re.escape(TESTED_TORCH)}-cuda.*@sha256:[0-9a-f]{{64}}", base)


def test_the_context_lets_through_exactly_what_is_copied():
    copied = {source for line in instructions("COPY") for source in line.split()[:-1]}
    allowed = re.findall(r"(?m)^!(.*)", (ROOT / "docker/Dockerfile.dockerignore").read_text())
    assert copied == set(allowed)
    assert all((ROOT / source).exists() for source in copied)
    assert set(re.findall(r'(?m)^readme = "(.*)"', (ROOT / "pyproject.toml").read_text())) <= copied


def test_the_command_runs_unprivileged_with_caches_that_anyone_can_write():
    (command,) = json.loads(instructions("ENTRYPOINT")[-1])
    assert f"[project.scripts]\n{command} = " in (ROOT / "pyproject.toml").read_text()
    assert int(instructions("USER")[-1].partition(":")[0]) > 0
    variables = dict(pair.split("=") for line in instructions("ENV") for pair in line.split())
    (writable,) = (line.split("1777")[1].split() for line in instructions("RUN") if "1777" in line)
    assert {variables["HOME"], *instructions("WORKDIR")} <= set(writable)
    for cache in ("MPLCONFIGDIR", "NUMBA_CACHE_DIR", "TRITON_CACHE_DIR"):
        assert str(PurePosixPath(variables[cache]).parent) in writable


def test_compose_builds_this_dockerfile_and_reserves_a_gpu():
    (service,) = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"].values()
    assert (
        ROOT / "docker" / service["build"]["context"] / service["build"]["dockerfile"]
    ).resolve() == DOCKERFILE
    assert service["deploy"]["resources"]["reservations"]["devices"][0]["capabilities"] == ["gpu"]
    assert f"${{PWD}}:{instructions('WORKDIR')[-1]}" in service["volumes"]
