"""Compile what the launchers ask for, for cards that are not here.

`python -m tests.kernels.triton.offline` compiles every variant for every card, which takes minutes.
"""

import itertools
import math
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_tsne.kernels.checks import RUNS, Case, kernels_for
from torch_tsne.kernels.triton import TritonKernels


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

    with (
        mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)),
        mock.patch.object(triton.JITFunction, "run", record),
    ):
        yield records


def compile_for(capability, case):
    with launches(capability) as records:
        for name in kernels_for(case):
            RUNS[name](TritonKernels(), case)
    return records


if __name__ == "__main__":
    for capability in (80, 90, 100):
        variants = itertools.product((1, 2, 3, 50), (torch.float32, torch.float64), (1.0, 0.5, math.inf))
        records = [record for each in variants for record in compile_for(capability, Case(40, *each))]
        print(f"sm_{capability}: {len({record.compiled.hash for record in records})} variants compiled")
