"""What can be known about someone else's DataLoader, and reading it without changing its next epoch."""

import copy
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils import data

SHUFFLING = (data.RandomSampler, data.SubsetRandomSampler, data.WeightedRandomSampler)
_SAMPLERS = ("sampler", "batch_sampler", "_index_sampler", "base_dataloader")  # the last is accelerate's
_OTHER_PARTS = ("dataset", "transform", "collate_fn", "iterable", "loader")  # which may have generators


def length_of(X: Any) -> int | None:
    """Return the length, or None for a generator or a loader over one."""
    try:
        return len(X)
    except (TypeError, NotImplementedError):
        return None


def loader_of(batches: Any) -> data.DataLoader | None:
    """Return the DataLoader that the batches are, also inside a tqdm bar."""
    inner = getattr(batches, "iterable", batches)
    return inner if isinstance(inner, data.DataLoader) else None


def shuffles(batches: Any) -> bool:
    """Return whether the batches are a DataLoader, or its iterator, that gives the samples in a random order."""
    loader = loader_of(batches)
    samplers = _parts(batches if loader is None else loader, _SAMPLERS)[1:]
    is_random = any(isinstance(s, SHUFFLING) or getattr(s, "shuffle", None) is True for s in samplers)
    return is_random or not getattr(loader, "in_order", True)


@contextmanager
def keeping_loader_state(batches: Any) -> Iterator[None]:
    """Leave a loader, its samplers and their generators as they were, even if it is only half read."""
    with ExitStack() as stack:
        for part in _parts(batches, _SAMPLERS + _OTHER_PARTS):
            keep_generators(vars(part).values(), stack)
        parts = _parts(loader_of(batches), _SAMPLERS)
        if accelerate := sys.modules.get("accelerate.state"):
            parts.append(accelerate.GradientState())  # it steps the optimiser when the last loader begun ends
        # The caller may be in mid-epoch with the persistent workers. Sharing a seed waits for the other ranks.
        unset = ("_iterator",) if shuffles(batches) else ("_iterator", "rng_types")
        for state in (part.__dict__ for part in parts):
            stack.callback(state.update, dict(state))
            state |= {name: None for name in unset if name in state}
            state |= {name: copy.copy(v) for name, v in state.items() if type(v) in (list, np.ndarray)}
        yield


def keep_generators(values: Iterable[Any], stack: ExitStack) -> None:
    """Have the stack restore those of the values that are random generators."""
    for each in values:
        if isinstance(each, torch.Generator | np.random.RandomState):
            stack.callback(each.set_state, each.get_state())  # type: ignore[arg-type]
        elif isinstance(each, np.random.Generator):
            stack.callback(setattr, each.bit_generator, "state", each.bit_generator.state)
        elif type(each) is random.Random:
            stack.callback(each.setstate, each.getstate())


def _parts(owner: Any, names: tuple[str, ...]) -> list[Any]:
    """Return an object and all that these attributes lead to, each once."""
    found = [owner] if hasattr(owner, "__dict__") else []
    for part in found:
        for each in map(vars(part).get, names):
            if isinstance(getattr(each, "__dict__", None), dict) and not any(each is seen for seen in found):
                found.append(each)
    return found
