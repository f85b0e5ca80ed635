"""Letting density show. Each σ adapts to it, which hides it; a stronger pull where it is high restores it."""

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.core import Context
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import take_rows

DENSITY_NEIGHBORS = 30  # whose mean distance is a sample's radius
STRENGTH = 0.5  # c at a weight of 1; measured on images and cells, by the correlation of radii and the neighbours kept
MOST_EXPONENT = 0.65  # beyond this, a sparse cluster wraps around a dense one
# The limits of the deviation by which z is standardised.
# Where the radii differ by more, the embedding's then differ about as much as they do.
UNITS = (0.01, 0.35)


def with_density(graph: Graph, radii: Tensor, weight: float, context: Context) -> Graph:
    """Return the graph with each entry times exp(−c (zi + zj)), where z is the standardised logarithm of the radii."""
    usable = radii[(radii > 0) & radii.isfinite()]
    if len(usable) < 2:
        return graph
    # Copies have a radius of 0, and a sample without neighbours an infinite one.
    logs, ordered, tail = usable.log(), usable.sort().values, len(usable) // 100
    z = (radii.clamp(ordered[tail], ordered[-1 - tail]).log() - logs.mean()) / logs.std().clamp(*UNITS)
    factors = torch.exp((-STRENGTH * weight * z).clamp(-MOST_EXPONENT, MOST_EXPONENT))
    factors, rows = factors.to(context.dtype), graph.share
    values = torch.empty_like(rows.values)

    def block(start: int, stop: int) -> None:
        part, first = rows.section(start, stop), int(rows.starts[start])
        own = factors[part.rows.start : part.rows.stop].repeat_interleave(
            part.starts.diff(), output_size=len(part.values)
        )
        values[first : first + len(own)] = own.mul_(take_rows(factors, part.columns)).mul_(part.values)

    in_parallel_blocks(
        range(len(rows.rows)), 32 * len(values) // max(1, len(rows.rows)), context.device, block
    )
    return graph.with_weights(values)
