"""A Team on torch.distributed, and putting together an input that the ranks hold in parts."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist
from torch import Tensor

from torch_tsne.inputs import Matrix, as_matrix
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.team import ALONE, Team
from torch_tsne.tensors import CPU

# These may differ between ranks: none of them changes what the ranks say to each other.
LOCAL_PARAMETERS = ("device", "n_jobs", "verbose", "callbacks", "distributed")


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, value: Tensor, team: "ProcessTeam", forwards: bool) -> Tensor:
        context.team, context.forwards = team, forwards
        return team.summed(value) if forwards else value.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient if context.forwards else context.team.summed(gradient), None, None


class ProcessTeam(Team):
    def __init__(self, group: Any) -> None:
        self.group, self.rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)
        backend = str(dist.get_backend(group))
        self.has_cpu = backend != "nccl" and not backend.startswith("cuda")
        self.gpu = (
            own_gpu() if "nccl" in backend or (backend == "undefined" and torch.cuda.is_available()) else None
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Team, ()  # a group cannot leave its process

    def _outgoing(self, value: Tensor) -> Tensor:
        """Return a copy on a device that the group's backend serves."""
        on_gpu = self.gpu is not None and (value.is_cuda or not self.has_cpu)
        return value.detach().to(
            self.gpu if on_gpu else CPU, copy=True, memory_format=torch.contiguous_format
        )

    def _broadcast(self, value: Tensor, rank: int) -> Tensor:
        wire = self._outgoing(value)
        dist.broadcast(wire, dist.get_global_rank(self.group, rank), self.group)
        return wire.to(value.device)

    def summed(self, value: Tensor) -> Tensor:
        wire = self._outgoing(value)
        dist.all_reduce(wire, group=self.group)
        return wire.to(value.device)

    def total(self, part: Tensor) -> Tensor:
        return _Total.apply(part, self, True)

    def shared(self, value: Tensor) -> Tensor:
        return _Total.apply(value, self, False) if value.requires_grad else value

    def agree(self, value: Tensor) -> Tensor:
        return self._broadcast(value, 0)

    def concatenate(self, rows: Tensor) -> Tensor:
        counts = self.gather(len(rows))
        whole = rows.new_empty(sum(counts), *rows.shape[1:])
        for rank, part in enumerate(whole.split(counts)):
            if len(part):
                part.copy_(self._broadcast(rows if rank == self.rank else part, rank))
        return whole

    def gather(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        with nullcontext() if self.gpu is None else torch.cuda.device(self.gpu):
            dist.all_gather_object(values, value, self.group)
        return values

    def _all_to_all(self, values: Tensor, sent: list[int], received: list[int]) -> tuple[Tensor, ...]:
        wire = self._outgoing(values)
        incoming = wire.new_empty(sum(received))
        dist.all_to_all_single(incoming, wire, received, sent, self.group)
        return incoming.to(values.device).split(received)

    def exchange(self, matrix: SparseRows) -> list[SparseRows]:
        n = len(matrix.rows)
        shares, own = [self.share(n, rank) for rank in range(self.size)], self.share(n)
        sent = matrix.starts[[share.start for share in shares] + [n]].diff().tolist()
        received = [counts[self.rank] for counts in self.gather(sent)]
        lengths = self._all_to_all(matrix.starts.diff(), list(map(len, shares)), [len(own)] * self.size)
        columns, values = (self._all_to_all(part, sent, received) for part in (matrix.columns, matrix.values))
        starts = (torch.nn.functional.pad(each.cumsum(0), (1, 0)) for each in lengths)
        return [SparseRows(*parts, own.start) for parts in zip(starts, columns, values, strict=True)]

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.gather((isinstance(error, ValueError), f"{type(error).__name__}: {error}"))
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                raise (ValueError if failure[0] else RuntimeError)(f"Rank {rank} failed with {failure[1]}")


def own_gpu() -> torch.device:
    """Return the GPU that this process has chosen, or else the one that its launcher meant for it."""
    index = torch.cuda.current_device() or int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count()
    return torch.device("cuda", index)


def rank_device(device: Any, X: Any, team: Team) -> Any:
    """Return `device`, with this rank's GPU in place of a bare "auto" or "cuda" that would put all ranks on one."""
    is_placed = isinstance(X, Tensor) and X.device.type != "cpu"
    return (
        own_gpu()
        if team.size > 1 and str(device) in ("auto", "cuda") and not is_placed and torch.cuda.is_available()
        else device
    )


def join(distributed: Any) -> Team:
    """Return the team for the `distributed` parameter. Under torchrun, start the default group if need be."""
    is_group = dist.is_available() and isinstance(distributed, dist.ProcessGroup)
    if not is_group and distributed is not True and distributed is not np.True_:
        return ALONE
    if not is_group and not (dist.is_available() and dist.is_initialized()):
        if not (dist.is_available() and {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys()):
            raise ValueError(
                "distributed=True needs a process group. Start the program with torchrun, or call "
                "torch.distributed.init_process_group first."
            )
        dist.init_process_group(
            "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
        )
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return ProcessTeam(distributed if is_group else dist.group.WORLD)


def _comparable(value: Any) -> str:
    if callable(value) or isinstance(value, (np.random.RandomState, np.random.Generator)):
        return getattr(value, "__qualname__", type(value).__name__)
    return repr(float(value) if isinstance(value, int | float) else value)


def check_agreement(parameters: dict[str, Any], team: Team) -> None:
    """Raise on every rank if the ranks' parameters differ."""
    own = {name: _comparable(value) for name, value in parameters.items() if name not in LOCAL_PARAMETERS}
    own["init"] = own["init"] if isinstance(parameters["init"], str) else "coordinates"
    first, *others = team.gather(own)
    for rank, theirs in enumerate(others, start=1):
        for name in (name for name in first if theirs[name] != first[name]):
            raise ValueError(
                f"Every rank must use the same parameters, but {name} is {first[name]} on rank 0 and {theirs[name]} on rank {rank}."
            )


def whole_matrix(part: Matrix, team: Team, device: torch.device, name: str = "X") -> tuple[Matrix, slice]:
    """Return all ranks' rows in rank order, and where this rank's are among them."""
    if team.size == 1:
        return part, slice(None)
    facts = team.gather((*part.shape, part.is_sparse, part.dtype))
    filled = [fact for fact in facts if fact[0]] or facts
    if len({fact[1:3] for fact in filled}) > 1:
        kinds = ", ".join(f"{'sparse' if fact[2] else 'dense'} {fact[:2]}" for fact in facts)
        raise ValueError(
            f"Every rank's {name} must have the same columns and kind. By rank they are: {kinds}."
        )
    _, columns, is_sparse, _ = filled[0]
    dtype = max((fact[3] for fact in filled), key=lambda kind: kind.itemsize)
    if is_sparse:
        whole = sp.vstack([each for each in team.gather(part.source) if each.shape[0]])
    else:
        rows = (
            part.read(slice(None), device).to(dtype)
            if len(part)
            else torch.empty(0, columns, dtype=dtype, device=device)
        )
        whole = team.concatenate(rows)
    start = sum(fact[0] for fact in facts[: team.rank])
    return as_matrix(whole, name), slice(start, start + len(part))
