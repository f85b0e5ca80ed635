"""Runs under TRITON_INTERPRET=1, which must be set before Python starts, and prints its findings as JSON.

Every load, store and atomic addition is checked against the bounds of the launch's own tensors.
"""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from triton.runtime import interpreter

from tests.kernels.cases import CASES, CHECKS, OUTLIERS, SEARCH, WIDE, WIDE_KERNELS
from tests.kernels.scan_cases import scan_error
from torch_tsne.kernels import Kernels, select_kernels
from torch_tsne.kernels.backend import KernelError
from torch_tsne.kernels.checks import RUNS, Case, kernel_error, tolerance
from torch_tsne.kernels.layouts import Grid, SparseRows, Tree
from torch_tsne.kernels.triton import TritonKernels, scan
from torch_tsne.utils.tensors import CPU

# The others are plain torch's own.
FUSED = [name for name in RUNS if name in vars(TritonKernels) or name == "rounded_scan"]
SCANS = [
    (70, 2, True, np.float32),
    (5, 2, True, np.float64),
    (5, 1, False, np.float32),
    (5, np.inf, False, np.float32),
]


def patch_the_language_once():
    """The interpreter patches triton.language anew at each call of a helper, which is most of its time."""
    patch, patched = interpreter._patch_lang, set()

    def once(function):
        if function.__module__ not in patched:
            patched.add(function.__module__)
            patch(function)
        return SimpleNamespace(restore=lambda: None)

    interpreter._patch_lang = once


def check_bounds():
    extents = []
    run = interpreter.InterpretedFunction.run

    def noting_extents(function, *arguments, **keywords):
        extents.clear()
        for tensor in arguments:
            if isinstance(tensor, torch.Tensor) and tensor.numel():
                last = sum(
                    (size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True)
                )
                extents.append((tensor.data_ptr(), tensor.data_ptr() + last * tensor.element_size()))
        return run(function, *arguments, **keywords)

    def checked(access, pointers_at, mask_at):
        def method(builder, *arguments):
            addresses = arguments[pointers_at].data[arguments[mask_at].data][:, None]
            low, high = np.array(extents, dtype=np.uint64).T
            if not ((addresses >= low) & (addresses <= high)).any(axis=1).all():
                raise IndexError("out of bounds")
            return access(builder, *arguments)

        return method

    interpreter.InterpretedFunction.run = noting_extents
    builder = interpreter.InterpreterBuilder
    builder.create_masked_load = checked(builder.create_masked_load, 0, 1)
    builder.create_masked_store = checked(builder.create_masked_store, 0, 2)
    builder.create_atomic_rmw = checked(builder.create_atomic_rmw, 1, 3)


def errors_in_tolerances(kernels):
    checks = [(label, name, CASES[label]) for label, name in CHECKS if name in FUSED]
    checks += [("wide", name, WIDE) for name in WIDE_KERNELS]
    checks += [(case.outlier, name, case) for case in OUTLIERS for name in ("spread", "read")]
    return {
        f"{name}: {label}": kernel_error(kernels, name, case) / tolerance(name, case)
        for label, name, case in checks
    }


def bounds_faults(kernels):
    """Return what a NaN point raises, and a column past the embedding, which shows that the check works."""
    bad = SparseRows(torch.tensor([0, 1]), torch.tensor([2**24], dtype=torch.int32), torch.ones(1))
    faults = {}
    runs = {name: partial(RUNS[name], kernels, OUTLIERS[0]) for name in FUSED if name not in SEARCH}
    for name, run in {
        **runs,
        "bad column": lambda: kernels.attraction(bad, torch.ones(3, 2), 1, False),
    }.items():
        try:
            run()
        except KernelError as error:
            faults[name] = str(error)
    return faults


def spreading(kernels):
    y, grid = WIDE.points(), WIDE.grid()
    crowd = kernels.spread(torch.full((1023, 1), 2.0), Grid(torch.zeros(1), 1.0, (5,)))
    return {
        "ignores order": torch.equal(kernels.spread(y, grid), kernels.spread(y.flip(0), grid)),
        "crowd": crowd.tolist(),
    }


def tall_tree(kernels):
    """Return a fifth level's statistics over plain torch's, and how tight the fours of a new order are."""
    y = Case(1100, 5).points() + 10
    expected, order = Kernels.build_tree(y, 0.5, 0.05)
    found, _ = kernels.build_tree(y, 0.5, 0.05, order)
    ratios = {
        name: (getattr(found, name) / getattr(expected, name))[-2:].flatten().tolist()
        for name in Tree._fields
    }
    tight, plain = (
        each.build_tree(y[:128], 0.5, 0.05)[0].blur[128:160].mean() for each in (kernels, Kernels)
    )
    return {**ratios, "variance of fours": [float(tight / plain)]}


if __name__ == "__main__":
    np.seterr(all="ignore")
    patch_the_language_once()
    check_bounds()
    kernels = select_kernels("triton", CPU, 1)
    findings = {
        "errors": errors_in_tolerances(kernels),
        "scans": {
            f"{power} {may_round} {kind.__name__}": scan_error(kernels, CPU, d, power, may_round, kind)
            for d, power, may_round, kind in SCANS
        },
        "bounds": bounds_faults(kernels),
        "tall tree": tall_tree(kernels),
        "spreading": spreading(kernels),
    }
    scan.multiplies_halves = lambda device: False
    findings["scans"]["older card"] = scan_error(kernels, CPU, 20, 2, True)
    print(json.dumps(findings))
