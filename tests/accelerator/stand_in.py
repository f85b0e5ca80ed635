"""A stand-in accelerator: it computes on the CPU, but is as strict as CUDA, or as MPS, and keeps a log.

Importing this module registers the device for the rest of the process, so only a process of its own may.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from unittest import mock

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from tests.accelerator import mps_rules
from torch_tsne.utils import tensors as kinds


class _Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def synchronize(self, device=None):
        pass


backend_registration._setup_privateuseone_for_python_backend("standin", _Module())
DEVICE, HOST = torch.device("standin", 0), torch.device("cpu")

# On CUDA these wait for the device, because the host needs a value, a size or an error code.
WAITING = {"local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount", "unique2"}
WAITING |= {"unique_dim", "unique_consecutive", "linalg_check_errors", "linalg_eigh", "linalg_svd"}
# On CUDA and floats these differ from run to run, or raise under torch.use_deterministic_algorithms(True).
UNREPEATABLE = {"index_add", "scatter_add", "scatter_reduce", "index_reduce", "put", "cumsum", "bincount"}
UNREPEATABLE |= {"histc", "median.dim", "nanmedian.dim", "kthvalue"}
ROCM_PAIRS = 2**24
FLOATS_ONLY = {"mm", "addmm", "bmm", "baddbmm", "mv", "dot"}
PRODUCTS = {"mm", "addmm", "bmm", "baddbmm"}
INDEXING = {"index", "index_put", "index_put_impl"}  # their indices may be on the host
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "unsafe_view", "local_scalar_dense"}


@dataclass
class Log:
    """What happened, by operation and the line of torch_tsne that asked for it; and what is to go wrong."""

    operations: Counter = field(default_factory=Counter)  # that compute on the device
    waits: Counter = field(default_factory=Counter)  # read-backs and uploads
    uploads: Counter = field(default_factory=Counter)
    fft_plans: set = field(default_factory=set)  # what cuFFT keeps a plan for
    host_sizes: Counter | None = None  # once set, it gains the most elements computed on the host
    largest_tensor: float = math.inf  # in elements: beyond it, the device is out of memory
    unplugged: bool = False
    like: str = "cuda"  # or "mps", whose rules apply on top of CUDA's
    product_bits: int = 24  # that a float32 matrix product keeps of its factors: 11 under TF32
    fault: Callable | None = None  # fault(label, result) returns a wrong result in place of the right one


def caller():
    frame = sys._getframe()
    while frame := frame.f_back:
        if (module := frame.f_globals.get("__name__", "")).startswith("torch_tsne"):
            return f"{module}:{frame.f_lineno}"
    return "elsewhere"


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        outer = cls._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=DEVICE
        )
        outer.inner = inner
        return outer

    def __repr__(self):
        return f"OnDevice({self.inner})"

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, values, **keywords):
        return torch.tensor(values, **{"dtype": self.dtype, "device": DEVICE, **keywords})

    def __setitem__(self, index, value):
        is_number = isinstance(value, (int, float))
        super().__setitem__(index, torch.tensor(value, dtype=self.dtype) if is_number else value)

    def __reduce_ex__(self, protocol):
        raise TypeError("A pickle of a tensor on an accelerator does not load on a machine without one.")

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return _dispatch(Log(), operation, arguments, keywords or {})


def _check(name, full_name, arguments, tensors):
    """Raise where CUDA would, or where its result would not be repeatable."""
    strangers = [t for t in tensors if not isinstance(t, OnDevice) and t.dim()]
    if name in INDEXING and isinstance(arguments[0], OnDevice):
        strangers = [t for t in strangers if not any(t is index for index in arguments[1])]
    if strangers and name not in ("copy", "to_copy"):
        raise RuntimeError(f"Expected all tensors to be on the same device in {full_name}")
    unrepeatable = {name, full_name} & UNREPEATABLE and not {"amin", "amax"} & {str(a) for a in arguments[4:]}
    if unrepeatable and any(t.is_floating_point() for t in tensors):
        raise RuntimeError(f"{full_name} is not repeatable on CUDA")
    if name == "cdist_forward" and math.prod(tensors[0].shape[:-1]) * tensors[1].shape[-2] >= ROCM_PAIRS:
        raise RuntimeError("cdist of so many pairs fails on ROCm")
    if name in FLOATS_ONLY and not tensors[0].is_floating_point():
        raise RuntimeError(f"{full_name} is not implemented for integers on CUDA")


def _waits(name, arguments, keywords, tensors, to_device):
    if name in INDEXING:
        indices = [index for index in arguments[1] if index is not None]
        return any(index.dtype == torch.bool or not isinstance(index, OnDevice) for index in indices)
    if name in ("copy", "to_copy"):
        return any(isinstance(t, OnDevice) != to_device for t in tensors)
    return name in WAITING or (name == "repeat_interleave" and keywords.get("output_size") is None)


def _mapped(function, values):
    """Apply a function to everything in nested tuples and lists. Torch's `tree_map` is too slow."""
    if isinstance(values, (tuple, list)):
        return type(values)([_mapped(function, each) for each in values])
    return function(values)


def _tensors(values):
    found = []
    for each in values:
        if isinstance(each, torch.Tensor):
            found.append(each)
        elif isinstance(each, (tuple, list)):
            found += _tensors(each)
    return found


@cache
def _facts(operation):
    """Return an operation's name, whether it computes, and whether it writes into an argument."""
    name = operation.overloadpacket.__name__.strip("_")
    return name, not (operation.is_view or name in FREE), operation._schema.is_mutable


def _on_host(value):
    return value.inner if isinstance(value, OnDevice) else HOST if isinstance(value, torch.device) else value


def _rounded(factor, bits):
    """Return a float32 factor as a tensor core sees it, cut to its leading bits."""
    return (factor.view(torch.int32) & -(1 << (24 - bits))).view(torch.float32)


def _dispatch(log, operation, arguments, keywords):
    (name, computes, is_mutable), tensors = _facts(operation), _tensors((*arguments, *keywords.values()))
    from_device = OnDevice in map(type, tensors)
    target = keywords.get("device") or (arguments[0].device if name == "copy" else None)
    to_device = target.type == DEVICE.type if target else from_device
    if not (from_device or to_device):
        result = operation(*arguments, **keywords)
        if computes and log.host_sizes is not None:
            label = f"{name} at {caller()}"
            read = tensors[1:] if name in ("index", "index_select") else tensors  # a lookup skips the rest
            log.host_sizes[label] = max([log.host_sizes[label], *map(torch.numel, _tensors([read, result]))])
        return result
    if log.unplugged:
        raise RuntimeError("The stand-in is unplugged")
    if from_device:
        _check(name, operation.__name__, arguments, tensors)
    if keywords.get("generator") is not None:
        raise RuntimeError(f"Expected a generator on the device in {name}")
    label = f"{name} at {caller()}"
    if _waits(name, arguments, keywords, tensors, to_device):
        log.waits[label] += 1
        log.uploads[label] += to_device and name in ("copy", "to_copy")
    elif computes:
        log.operations[label] += 1
    hosted = _mapped(_on_host, arguments)
    if name.startswith("fft"):
        log.fft_plans.add((name, tuple(hosted[0].shape), hosted[0].stride(), hosted[0].dtype))
    if log.like == "mps" and (to_device or name not in ("copy", "to_copy")):
        is_upload = name in ("copy", "to_copy") and "dtype" in keywords
        mps_rules.check(operation, name, hosted, keywords, [] if is_upload else _tensors(hosted))
    if name in PRODUCTS and hosted[-1].dtype == torch.float32 and log.product_bits < 24:
        hosted = *hosted[:-2], *(_rounded(factor, log.product_bits) for factor in hosted[-2:])
    result = operation(*hosted, **{key: _on_host(value) for key, value in keywords.items()})
    is_in_place = is_mutable and isinstance(result, torch.Tensor)
    if log.fault is not None and (wrong := log.fault(label, result)) is not result:
        result = result.copy_(wrong) if is_in_place else wrong
    if not operation.is_view and any(t.numel() > log.largest_tensor for t in _tensors([result])):
        raise torch.cuda.OutOfMemoryError("The stand-in is out of memory")
    if is_in_place:
        return keywords.get("out", arguments[0])
    return (
        _mapped(lambda t: OnDevice(t) if isinstance(t, torch.Tensor) else t, result) if to_device else result
    )


class _Dispatch(TorchDispatchMode):
    def __init__(self, log):
        super().__init__()
        self.log = log

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # saves the seconds that importing it takes

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        return _dispatch(self.log, operation, arguments, keywords or {})


def _by_way_of_host(build):
    """Torch builds tensors from Python values below the dispatcher, where the stand-in does not exist."""

    def built(values, *arguments, device=None, **keywords):
        if isinstance(values, torch.Tensor) or device is None:
            return build(values, *arguments, device=device, **keywords)
        return build(values, *arguments, device=HOST, **keywords).to(device)

    return built


@contextmanager
def on_host():
    """Run work that stays on the CPU at its own speed."""
    with _disable_current_modes():
        yield


@contextmanager
def accelerator(like="cuda"):
    """Make DEVICE usable, taken by torch_tsne for the kind of device that it is `like`, and yield the log."""
    log, listed = Log(like=like), "COMPLETE" if like == "cuda" else "WITHOUT_FLOAT64"
    with (
        mock.patch.object(kinds, listed, {*getattr(kinds, listed), DEVICE.type}),
        mock.patch.object(torch, "tensor", _by_way_of_host(torch.tensor)),
        mock.patch.object(torch, "as_tensor", _by_way_of_host(torch.as_tensor)),
        _Dispatch(log),
    ):
        yield log
