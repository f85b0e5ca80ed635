"""Real gloo processes on loopback. What they check is in tests/ranks/."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.ranks import large  # noqa: F401  (it adds its scenarios)
from tests.ranks.scenarios import RANKS, SCENARIOS
from tests.samples import assert_good_map
from torch_tsne import TorchTSNE
from torch_tsne.distributed import process_group

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked, and talk over 'lo'")


def launch(folder, *arguments):
    """Run Python in the folder, and return what it wrote to stderr. No rank outlives the call."""
    variables = {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    options = {"cwd": folder, "env": os.environ | variables, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, *arguments], start_new_session=True, **options) as process:
        try:
            errors = process.communicate(timeout=1800)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
    assert process.returncode == 0, errors
    return errors


@pytest.fixture(scope="module")
def verdicts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return folder, launch(folder, "-m", "tests.ranks.launch")


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_three_ranks(verdicts, name):
    folder, errors = verdicts
    found = [path.read_text() for path in sorted(folder.glob(f"{name}.[0-9]"))]
    assert found == ["passed"] * (RANKS - name.startswith("a_dead_rank")), "\n".join([*found, errors])


def test_torchrun_is_all_that_a_program_needs(tmp_path, blobs):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = f"--nproc-per-node 2 --master-addr 127.0.0.1 --local-addr 127.0.0.1 --master-port {port}"
    errors = launch(
        tmp_path, "-m", "torch.distributed.run", *flags.split(), "-m", "tests.ranks.under_torchrun"
    )
    first, second = (dict(np.load(tmp_path / f"rank{rank}.npz")) for rank in range(2))
    assert len(first["rows"]) == 100
    for each in (first, second):
        np.testing.assert_array_equal(each["whole"], np.concatenate([first["rows"], second["rows"]]))
    assert_good_map(first["whole"], blobs[1])
    assert errors.count("descent:   0%|          | 0/") == 1  # only rank 0 draws bars
    if sys.platform == "linux":  # a thread of gloo's that outlives the program can abort it
        assert "gloo" in (tmp_path / "threads-fitted-0").read_text()
        assert "gloo" not in (tmp_path / "threads-exit-0").read_text()


def test_the_flag_without_a_group_says_how_to_get_one(blobs, monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(ValueError, match="torchrun"):
        TorchTSNE(distributed=True).fit(blobs[0])


@pytest.fixture
def rank_six_of_eight(monkeypatch):
    """A pretended NCCL job on machines of four GPUs. Only choices are checked with it: nothing is sent."""
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    for name, value in {
        "is_available": True,
        "is_initialized": True,
        "device_count": 4,
        "current_device": 0,
    }.items():
        monkeypatch.setattr(torch.cuda, name, mock.Mock(return_value=value))
    group = {"is_initialized": True, "get_rank": 6, "get_world_size": 8, "get_backend_config": "cuda:nccl"}
    for name, value in group.items():
        monkeypatch.setattr(dist, name, mock.Mock(return_value=value))


@pytest.mark.usefixtures("rank_six_of_eight")
def test_a_rank_takes_the_gpu_that_was_named_or_set_or_meant_for_it(monkeypatch):
    def chosen(device="auto"):
        return str(process_group.rank_device(device, None, process_group.join(True, device)))

    assert chosen() == "cuda:2"
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert (chosen(), chosen("cuda"), chosen("cpu")) == ("cuda:1", "cuda:1", "cpu")
    torch.cuda.current_device.return_value = 3
    assert chosen() == "cuda:3"
    assert str(process_group.join(True, "cuda:0").gpu) == "cuda:0"
    assert str(process_group.join(True, "auto", mock.Mock(torch.Tensor, device="cuda:0")).gpu) == "cuda:0"


@pytest.mark.usefixtures("rank_six_of_eight")
@pytest.mark.parametrize(
    ("config", "from_cpu", "from_gpu"),
    [
        ("cuda:nccl", "cuda:2", "cuda:2"),
        ("cpu:gloo,cuda:nccl", "cpu", "cuda:2"),
        ("cpu:gloo,cuda:gloo", "cpu", "cpu"),
    ],
)
def test_a_tensor_travels_on_a_device_that_the_group_serves(monkeypatch, config, from_cpu, from_gpu):
    dist.get_backend_config.return_value = config
    monkeypatch.setattr(dist, "all_reduce", mock.Mock())
    for is_cuda, expected in ((False, from_cpu), (True, from_gpu)):
        value = mock.Mock(is_cuda=is_cuda)
        process_group.join(True).summed(value)
        assert str(value.detach().to.call_args.args[0]) == expected


@pytest.mark.usefixtures("rank_six_of_eight")
def test_a_group_for_another_accelerator_is_refused_with_a_way_out():
    dist.get_backend_config.return_value = "xpu:xccl"
    with pytest.raises(ValueError, match="new_group"):
        process_group.join(True)


@pytest.mark.usefixtures("rank_six_of_eight")
def test_more_ranks_than_gpus_are_refused_unless_nccl_never_meets_them(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "8")
    for config, device in (("cuda:nccl", "cpu"), ("cpu:gloo,cuda:nccl", "auto")):
        dist.get_backend_config.return_value = config
        with pytest.raises(ValueError, match=r"8 ranks.*4 GPU.*--nproc-per-node gpu.*gloo"):
            process_group.join(True, device)
    assert process_group.join(True, "cpu").size == 8
    dist.get_backend_config.return_value = "cpu:gloo,cuda:gloo"
    assert str(process_group.join(True).gpu) == "cuda:2"
    dist.get_backend_config.return_value, torch.cuda.device_count.return_value = "cuda:nccl", 1
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "6")  # each rank sees only its own
    assert str(process_group.join(True).gpu) == "cuda:0"


@pytest.mark.usefixtures("rank_six_of_eight")
def test_too_many_ranks_are_refused_before_a_group_is_started(monkeypatch):
    for name, value in {
        "RANK": 0,
        "WORLD_SIZE": 8,
        "LOCAL_WORLD_SIZE": 8,
        "MASTER_ADDR": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, str(value))
    dist.is_initialized.return_value = False
    monkeypatch.setattr(dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(dist, "init_process_group", mock.Mock(side_effect=AssertionError))
    with pytest.raises(ValueError, match="8 ranks"):
        process_group.join(True)


@pytest.mark.usefixtures("rank_six_of_eight")
def test_two_ranks_on_one_gpu_are_named(monkeypatch):
    dist.get_backend_config.return_value = "cpu:gloo,cuda:nccl"
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda gpu: mock.Mock(uuid="GPU-2"))
    comm = process_group.join(True)
    monkeypatch.setattr(comm, "all_gather", lambda own: [("elsewhere", "GPU-2"), own])
    comm.check_devices(comm.gpu)
    monkeypatch.setattr(comm, "all_gather", lambda own: [("elsewhere", "GPU-2"), own, own])
    comm.check_devices(torch.device("cpu"))
    with pytest.raises(ValueError, match=r"Ranks 1 and 2 use the same GPU.*--nproc-per-node"):
        comm.check_devices(comm.gpu)
