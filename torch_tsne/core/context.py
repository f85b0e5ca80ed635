"""What every stage needs to know: where it runs, with which kernels, from which seed."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torch_tsne.core.order import Order
from torch_tsne.core.params import TSNEParams
from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator
from torch_tsne.kernels import Kernels, select_kernels
from torch_tsne.utils.cores import resolve_threads
from torch_tsne.utils.devices import resolve_device, resolve_dtype, synchronize
from torch_tsne.utils.memory import require
from torch_tsne.utils.progress import Bar, announcing, clock
from torch_tsne.utils.tensors import CPU

T = TypeVar("T")


@dataclass(frozen=True)
class Context:
    device: torch.device
    dtype: torch.dtype
    kernels: Kernels
    seed: int = 0
    verbose: bool = False
    comm: Communicator = SINGLE_PROCESS
    seconds: dict[str, float] = field(default_factory=dict)
    announced: set[str] = field(default_factory=set)
    order: Order = field(default_factory=Order)  # in which the stage holds the samples

    def generator(self, purpose: str) -> torch.Generator:
        """Return a private CPU generator. Each purpose has its own stream, the same for every device."""
        state = np.random.SeedSequence([self.seed, *purpose.encode()]).generate_state(1)
        return torch.Generator(CPU).manual_seed(int(state[0]))

    def per_sample(self, purpose: str, draw: Callable[[torch.Generator], Tensor]) -> Tensor:
        """Return a row of random numbers for each sample, on the device.

        A sample gets the same ones in any order of rows, or each refit's new search would move the embedding.
        """
        return self.order.inward(draw(self.generator(purpose)).to(self.device))

    def normal(self, purpose: str, *shape: int) -> Tensor:
        """Return standard normal noise, with a row for each sample."""
        return self.per_sample(
            purpose, lambda source: torch.randn(shape, generator=source, device=CPU, dtype=torch.float32)
        ).to(self.dtype)

    def shuffled(self, purpose: str, n: int, most: int) -> Tensor:
        """Return at most `most` distinct samples out of n, on the device."""
        return torch.randperm(n, generator=self.generator(purpose), device=CPU)[:most].to(self.device)

    def agreed(self, value: T) -> T:
        """Return the first rank's value on every rank, where rounding might make theirs differ."""
        if isinstance(value, Tensor):  # whose lengths may differ too
            return cast(T, self.comm.all_gather_rows(value[: None if self.comm.rank == 0 else 0]))
        return self.comm.all_gather(value)[0]

    def require(self, need: int, device: torch.device, what: str, advice: str) -> None:
        """Raise on every rank unless each has `need` bytes free on the device."""
        with self.comm.shared_errors():
            require(need, device, what, advice)

    @contextmanager
    def stage(self, name: str, total: int, unit: str = "sample") -> Iterator[Bar]:
        """Time a stage into `seconds`, less any wait for compiling, and yield its progress bar."""
        started = clock()
        bar = Bar(total=total, desc=name, unit=unit, disable=not self.verbose)
        with bar, announcing(self.verbose, self.announced, bar):
            yield bar
            synchronize(self.device)
        self.seconds[name] = self.seconds.get(name, 0.0) + clock() - started


def make_context(
    X: Any,
    device: Any = "auto",
    dtype: Any = "float32",
    backend: str = "auto",
    n_jobs: int | None = None,
    random_state: Any = 0,
    verbose: int = 0,
    comm: Communicator = SINGLE_PROCESS,
) -> Context:
    """Return the Context for checked parameters."""
    where = resolve_device(device, X)
    speaks, announced = bool(verbose) and comm.rank == 0, set[str]()
    with announcing(speaks, announced):
        kernels = select_kernels(backend, where, resolve_threads(n_jobs))
    return Context(
        where, resolve_dtype(dtype, where), kernels, _seed(random_state), speaks, comm, announced=announced
    )


def context_for(X: Any, params: TSNEParams, comm: Communicator = SINGLE_PROCESS) -> Context:
    """Return the Context of a fit on X."""
    return make_context(
        X,
        params.device,
        params.dtype,
        params.backend,
        params.n_jobs,
        params.random_state,
        params.verbose,
        comm,
    )


def _seed(random_state: Any) -> int:
    if random_state is None:
        return secrets.randbits(63)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    return int(random_state)
