"""Record and compile what the launchers ask for, for cards that are not here."""

import re
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_tsne.kernels.checks import RUNS, kernels_for
from torch_tsne.kernels.triton import TritonKernels, scan


@contextmanager
def launches(capability=None):
    """Record each launch in place of running it and, given a compute capability, compile it for that."""
    records = []
    driver = SimpleNamespace(
        get_current_device=lambda: capability,  # Triton keeps its compiled kernels by device
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    run = triton.JITFunction.run

    def record(function, *arguments, grid, warmup, **constants):
        compiled = capability and run(function, *arguments, grid=grid, warmup=True, **constants)
        records.append(
            SimpleNamespace(name=function.__name__, grid=grid, arguments=arguments, compiled=compiled)
        )

    with mock.patch.object(torch.cuda, "get_device_capability", return_value=divmod(capability or 80, 10)):
        has_halves = scan.multiplies_halves(torch.device("cuda"))
    with (
        mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)),
        mock.patch.object(triton.JITFunction, "run", record),
        mock.patch.object(scan, "multiplies_halves", return_value=has_halves),
    ):
        yield records


def compile_for(capability, case, without=()):
    """Return the launches of every kernel. As none runs, what a kernel leaves for the next is zeros."""
    with (
        launches(capability) as records,
        mock.patch.object(torch.Tensor, "new_empty", torch.Tensor.new_zeros),
    ):
        for name in kernels_for(case):
            if name not in without:
                list(RUNS[name](TritonKernels(), case))
    return records


def spilled_bytes(compiled):
    """Return what a thread keeps in local memory, for lack of registers."""
    tool = Path(triton.__path__[0], "backends", "nvidia", "bin", "cuobjdump")
    with NamedTemporaryFile() as file:
        Path(file.name).write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    return int(re.search(r"STACK:(\d+)", usage)[1])
