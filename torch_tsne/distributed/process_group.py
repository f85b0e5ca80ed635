"""A Communicator on torch.distributed, and the choice of each rank's GPU."""

import atexit
import math
import os
import socket
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator, LocalReader, RemoteReader
from torch_tsne.distributed.remote_reads import RankError, RemoteReads
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.utils import memory
from torch_tsne.utils.devices import or_cpu
from torch_tsne.utils.tensors import CPU, zero_padded

# Up to this many values, the ranks' rows are padded to one length and travel in one collective. More travel in one
# broadcast for each rank, which needs no padding.
MOST_PADDED = 1 << 22
ONE_GPU_EACH = (
    "NCCL needs a GPU of its own for each rank. Start no more ranks on a machine than it has GPUs (torchrun "
    '--nproc-per-node gpu), or let ranks share a GPU by calling torch.distributed.init_process_group("gloo") first.'
)


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, comm: "GroupCommunicator", forwards: bool) -> Tensor:
        ctx.comm, ctx.forwards = comm, forwards
        return comm.summed(value) if forwards else value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient if ctx.forwards else ctx.comm.summed(gradient), None, None


class GroupCommunicator(Communicator):
    """The ranks of a process group. `gpu` is this rank's, or None on a machine without CUDA.

    The default group is given as None, so that a fitted model does not keep it alive once it is destroyed: gloo's
    threads end only with the last reference, and one that is still busy when Python exits aborts the process.
    """

    def __init__(self, group: Any, gpu: torch.device | None) -> None:
        self.group, self.gpu, self._reads = group, gpu, RemoteReads(weakref.proxy(self))
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        # Not `get_backend`: for a group started without a backend it says "undefined", whatever was chosen.
        config = dist.get_backend_config(group)
        self.backends = dict(pair.split(":") for pair in config.split(","))
        if "cpu" not in self.backends and not (gpu and "cuda" in self.backends):
            raise ValueError(
                f"distributed needs a group that serves CPU or CUDA tensors, and this one is {config!r}. "
                'Pass distributed=torch.distributed.new_group(backend="gloo").'
            )

    def check_devices(self, device: torch.device) -> None:
        if self.backends.get("cuda") != "nccl" or "cpu" not in self.backends:
            return  # without a CPU backend, asking the others would itself go through NCCL
        card = (
            getattr(torch.cuda.get_device_properties(self.gpu), "uuid", None)
            if device.type == "cuda"
            else None
        )
        cards = self.all_gather(card and (socket.gethostname(), str(card)))
        for rank, each in enumerate(cards):
            if each and cards.index(each) != rank:
                raise ValueError(
                    f"Ranks {cards.index(each)} and {rank} use the same GPU of {each[0]}. {ONE_GPU_EACH}"
                )

    def __reduce__(self) -> tuple[Any, ...]:
        return Communicator, ()  # a group cannot leave its process

    def _outgoing(self, value: Tensor, copy: bool = True) -> Tensor:
        """Return the value on a device that the group's backend serves, once the ranks are ready for a collective."""
        self._reads.settle()
        on_gpu = "cpu" not in self.backends or (value.is_cuda and self.backends.get("cuda") == "nccl")
        return (
            value.detach()
            .to(self.gpu if on_gpu else CPU, copy=copy, memory_format=torch.contiguous_format)
            .contiguous()
        )

    def _broadcast(self, value: Tensor, rank: int) -> Tensor:
        wire = self._outgoing(value)
        source = rank if self.group is None else dist.get_global_rank(self.group, rank)
        dist.broadcast(wire, source, self.group)
        return wire.to(value.device)

    def summed(self, value: Tensor) -> Tensor:
        wire = self._outgoing(value)
        dist.all_reduce(wire, group=self.group)
        return wire.to(value.device)

    def all_reduce(self, part: Tensor) -> Tensor:
        return _AllReduce.apply(part, self, True)

    def replicated(self, value: Tensor) -> Tensor:
        return _AllReduce.apply(value, self, False) if value.requires_grad else value

    def broadcast(self, value: Tensor) -> Tensor:
        return self._broadcast(value, 0)

    def stacked(self, value: Tensor) -> Tensor:
        """Return every rank's tensor of one shape, along a new first axis."""
        wire = self._outgoing(value)
        whole = wire.new_empty(self.size, *wire.shape)
        dist.all_gather(list(whole), wire, self.group)
        return whole.to(value.device)

    def all_gather_rows(self, rows: Tensor) -> Tensor:
        counts = self.stacked(torch.tensor([len(rows)], device=CPU)).flatten().tolist()
        padded_shape = max(counts), *rows.shape[1:]
        if 0 < self.size * math.prod(padded_shape) <= MOST_PADDED:
            padded = rows.new_zeros(padded_shape)
            padded[: len(rows)] = rows.detach()
            return torch.cat([part[:count] for part, count in zip(self.stacked(padded), counts, strict=True)])
        whole = rows.new_empty(sum(counts), *rows.shape[1:])
        for rank, part in enumerate(whole.split(counts)):
            if len(part):
                part.copy_(self._broadcast(rows if rank == self.rank else part, rank))
        return whole

    def all_gather(self, value: Any) -> list[Any]:
        self._reads.settle()
        values: list[Any] = [None] * self.size
        # Without a CPU backend, objects travel on the current GPU, which the caller may never have set.
        with nullcontext() if "cpu" in self.backends else torch.cuda.device(self.gpu):
            dist.all_gather_object(values, value, self.group)
        return values

    def any(self, vote: bool) -> bool:
        return bool(self.summed(torch.tensor([int(vote)], device=CPU)))

    def exchanged(self, values: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send each rank in turn so many of the values, and return those that arrive."""
        wire = self._outgoing(values, copy=False)
        incoming = wire.new_empty(sum(received))
        dist.all_to_all_single(incoming, wire, received, sent, self.group)
        return incoming.to(values.device)

    def all_to_all(self, matrix: SparseRows) -> list[SparseRows]:
        n = len(matrix.rows)
        shares, own = [self.share(n, rank) for rank in range(self.size)], self.share(n)
        sent = matrix.starts[[share.start for share in shares] + [n]].diff().tolist()
        received = [counts[self.rank] for counts in self.all_gather(sent)]
        counts = [len(own)] * self.size
        lengths = self.exchanged(matrix.starts.diff(), list(map(len, shares)), counts).split(counts)
        columns, values = (
            self.exchanged(part, sent, received).split(received) for part in (matrix.columns, matrix.values)
        )
        starts = (zero_padded(each.cumsum(0), 1, 0) for each in lengths)
        return [SparseRows(*parts, own.start) for parts in zip(starts, columns, values, strict=True)]

    def free_bytes(self, device: torch.device) -> int:
        hosts = self.all_gather(socket.gethostname())
        return min(self.all_gather(memory.share_of_free(device, hosts.count(hosts[self.rank]))))

    def serve(self, reader: LocalReader, row_bytes: int, device: torch.device) -> RemoteReader:
        self._reads.settle()  # so that no rank asks about an array that another has yet to serve
        return self._reads.add(reader, row_bytes, device)

    @contextmanager
    def remote_reads(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            with suppress(RuntimeError):  # the error may be that a rank has died
                self._reads.close(error)
            raise
        self._reads.close()

    def _failures(self, own: tuple[bool, str] | None) -> list[Any]:
        return self.all_gather(own) if self.any(own is not None) else []

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        try:
            yield
        except RankError:
            raise
        except Exception as error:
            self._failures((isinstance(error, ValueError), f"{type(error).__name__}: {error}"))
            raise
        for rank, failure in enumerate(self._failures(None)):
            if failure is not None:
                raise (ValueError if failure[0] else RuntimeError)(f"Rank {rank} failed with {failure[1]}")


def _own_gpu(device: Any, X: Any) -> torch.device | None:
    """Return the GPU that the caller has named or chosen, or else the one that the launcher meant for this rank."""
    if not torch.cuda.is_available():
        return None
    count = torch.cuda.device_count()
    gpus = {f"cuda:{index}": torch.device("cuda", index) for index in range(count)}
    for named in (device, X.device if isinstance(X, Tensor) else None):
        if str(named) in gpus:
            return gpus[str(named)]
    chosen = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
    return torch.device("cuda", chosen or int(os.environ.get("LOCAL_RANK", dist.get_rank())) % count)


def rank_device(device: Any, X: Any, comm: Communicator) -> Any:
    """Return `device`, with this rank's GPU in place of a bare "auto" or "cuda" that would put all ranks on one."""
    is_placed = isinstance(X, Tensor) and X.device.type != "cpu"
    is_bare = str(device) in ("auto", "cuda") and not is_placed
    if not (is_bare and isinstance(comm, GroupCommunicator) and comm.gpu):
        return device
    return or_cpu(comm.gpu) if str(device) == "auto" and torch.backends.cuda.is_built() else comm.gpu


def _check_gpu_count(ranks: int, backends: str, device: Any) -> None:
    """Refuse more ranks on this machine than GPUs, by the launcher's variables, before anything is sent."""
    if (
        "nccl" not in backends
        or not torch.cuda.is_available()
        or (str(device) == "cpu" and "cpu:" in backends)
    ):
        return
    here = min(ranks, int(os.environ.get("LOCAL_WORLD_SIZE", int(os.environ.get("LOCAL_RANK", 0)) + 1)))
    gpus = torch.cuda.device_count()
    # A scheduler or the program may show each rank only its own GPU. `check_devices` tells that from sharing one.
    if here > gpus and not (gpus == 1 and "CUDA_VISIBLE_DEVICES" in os.environ):
        raise ValueError(
            f"At least {here} ranks run on this machine, and it has {gpus} GPU(s). {ONE_GPU_EACH}"
        )


def _communicator(group: Any, device: Any, X: Any) -> Communicator:
    _check_gpu_count(dist.get_world_size(group), dist.get_backend_config(group), device)
    return GroupCommunicator(group, _own_gpu(device, X))


def join(distributed: Any, device: Any = "auto", X: Any = None) -> Communicator:
    """Return the communicator for the `distributed` parameter. Under torchrun, start the default group if need be."""
    if dist.is_available() and isinstance(distributed, dist.ProcessGroup):
        return _communicator(distributed, device, X)
    if dist.is_available() and distributed is dist.GroupMember.NON_GROUP_MEMBER:
        raise ValueError(
            "This rank is not in the group that was given as distributed. Fit on its members only."
        )
    if distributed is not True and distributed is not np.True_:
        return SINGLE_PROCESS
    if not (dist.is_available() and dist.is_initialized()):
        if not (dist.is_available() and {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys()):
            raise ValueError(
                "distributed=True needs a process group. Start the program with torchrun, or call "
                "torch.distributed.init_process_group first."
            )
        backends = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
        _check_gpu_count(int(os.environ["WORLD_SIZE"]), backends, device)
        dist.init_process_group(backends)
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return _communicator(None, device, X)
