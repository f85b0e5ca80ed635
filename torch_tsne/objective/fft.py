"""Repulsion on an FFT grid, in 1 to 3 dimensions.

The force is −½ ∇ Σj w(y − yj), so one scalar field is enough: spread the points with cubic B-splines,
convolve with w, and read back the value and the gradient. It is the exact gradient of the interpolated Z.
"""

import itertools
import math
from functools import partial

import torch
from torch import Tensor

from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels import Kernels, similarity
from torch_tsne.kernels.costs import costs_of
from torch_tsne.kernels.layouts import SUBCELLS, Cells, Field, Grid, Lattice, Mesh
from torch_tsne.kernels.plain.convolution import Convolution
from torch_tsne.objective.grid import Box, GridLayout, bulk_of, choose_layout
from torch_tsne.objective.repulsion import LEAST_Z, Repelled, Repulsion
from torch_tsne.utils.tensors import spaced

SAMPLE = 2048  # points that `adapt` reads back
LEAST_SIDE = {False: 1e-5, True: 4.0}  # by `moving`: a start can grow a thousandfold between two calls
# The margin on each side, as a share of the box, in 1-D, 2-D and 3-D: a layout then outlasts a few calls of `adapt`.
SPARE = (0.1, 0.1, 0.03)
LEAST_FILL = 0.7  # an embedding that shrinks below this share of its box gets a new layout

Near = tuple[Cells, Lattice]


class _FarField:
    """The potential of a grid's charges under the smoothed w, less w's least value on the grid, `floor`."""

    def __init__(self, layout: GridLayout, dof: float, like: Tensor, fused: Kernels) -> None:
        origin = like.new_tensor([low - layout.spacing for low in layout.box.low])
        self.grid, s = Grid(origin, layout.spacing, layout.shape), like.new_zeros(())
        for length in layout.shape:
            s = (
                s[..., None]
                + (torch.arange(length + 1, dtype=like.dtype, device=like.device) * layout.spacing) ** 2
            )
        log_floor = -dof * math.log1p(sum((length * layout.spacing) ** 2 for length in layout.shape) / dof)
        self.floor, self.self_term = math.exp(log_floor), 1.0
        # Taking the floor out keeps the precision on a tiny embedding, where every w is nearly 1.
        if self.floor > 0.5:
            self.kernel = self.floor * torch.expm1(similarity.log_weight(s, dof) - log_floor)
        else:
            self.kernel = similarity.weight(s, dof) - self.floor
        if layout.cutoff:
            within = (slice(math.ceil(layout.cutoff / layout.spacing)),) * len(layout.shape)
            self.kernel[within] = similarity.smooth_weight(s[within], dof, layout.cutoff) - self.floor
            limit = layout.cutoff**2
            self.self_term = sum(c * limit**power for power, c in enumerate(similarity.taylor(limit, dof)))
        self.convolutions = {fused.convolver: fused.convolver(self.kernel)}

    def offset(self, n: int) -> float:
        """Return what each of n points' z lacks: the floor, but not the point's own share."""
        return n * self.floor - self.self_term

    def convolution(self, kernels: Kernels) -> Convolution:
        if kernels.convolver not in self.convolutions:  # the plain one, for autograd
            self.convolutions[kernels.convolver] = kernels.convolver(self.kernel)
        return self.convolutions[kernels.convolver]


def _lattice(layout: GridLayout, like: Tensor) -> Lattice:
    d = len(layout.shape)
    density = [1 / layout.cutoff] * (d - 1) + [SUBCELLS / layout.cutoff]
    shape = tuple(int(side * each) + 1 for side, each in zip(layout.box.sides, density, strict=True))
    strides = [math.prod(shape[axis + 1 :]) for axis in range(d - 1)]
    strips = sorted(
        {sum(steps) for steps in itertools.product(*((-stride, 0, stride) for stride in strides))}
    )
    frame = like.new_tensor(layout.box.low), like.new_tensor(density)
    return Lattice(*frame, shape, like.new_tensor(strips, dtype=torch.int64), layout.cutoff)


class FFTRepulsion(Repulsion):
    def __init__(self, kernels: Kernels, comm: Communicator, dof: float) -> None:
        super().__init__(kernels, comm, dof)
        self.layout: GridLayout | None = None
        self.last: Box | None = None
        self.near: Near | None = None

    def adapt(self, y: Tensor, moving: bool, rescaled: float = 1.0) -> None:
        axes = y.T.contiguous()
        shown = torch.cat([axes.amin(dim=1)[None], axes.amax(dim=1)[None], y[spaced(len(y), SAMPLE)]])
        # Points that are not finite are reported by the loss; here they only must not break the layout.
        seen = self.comm.broadcast(shown).cpu().nan_to_num(0.0).clamp(-1e15, 1e15).numpy()
        bulk = bulk_of(seen[2:], seen[0], seen[1])
        growth = max(bulk.sides) / rescaled - max(self.last.sides) if moving and self.last else 0.0
        self.last = bulk
        least = max(LEAST_SIDE[moving], 1e-6 * max(map(abs, bulk.low)))
        margin = min(max(0.0, growth), max(bulk.sides)) * 0.6
        box = bulk.widened([max(margin, (least - side) / 2) for side in bulk.sides])
        if not (
            self.layout
            and self.layout.box.contains(box)
            and max(box.sides) > LEAST_FILL * max(self.layout.box.sides)
        ):
            box = box.widened([SPARE[y.shape[1] - 1] * max(box.sides)] * y.shape[1])
            self._adopt(choose_layout(box, seen[2:], len(y), self.dof, costs_of(self.fused, y.device)), y)
        elif self.near is not None:
            # The cells stay as they are until the next call. The near field fades out smoothly at the cutoff, so
            # the few pairs that drift into reach meanwhile hardly count.
            cells, lattice = self.near
            lattice.cache.clear()  # it may describe the cells
            fresh = self.fused.sort_into_cells(y, lattice)
            if moving:  # no autograd graph outlives an iteration, and in place the recorded loops stay valid
                for part, new in zip(cells, fresh, strict=True):
                    part.copy_(new)
            else:
                self._use((fresh, lattice), y)

    def _adopt(self, layout: GridLayout, y: Tensor) -> None:
        self.layout = None  # an interruption must not leave half of a layout in use
        self.far = _FarField(layout, self.dof, y, self.fused)
        lattice = _lattice(layout, y) if layout.cutoff else None
        self._use(None if lattice is None else (self.fused.sort_into_cells(y, lattice), lattice), y)
        self.layout = layout

    def _use(self, near: Near | None, y: Tensor) -> None:
        far = self.far
        mesh = Mesh(far.grid, far.convolution(self.fused), near, self.dof, far.offset(len(y)), LEAST_Z)
        self.near, self.whole = near, self.fused.repeated(partial(self.fused.grid_repulsion, mesh), y)

    def __call__(self, y: Tensor) -> Repelled:
        if self.comm.size == 1 and not y.requires_grad:
            return Repelled(*self.whole(y))
        # With a near field, this rank's rows count in the order of its cells.
        kernels, rows, far = self.kernels_for(y), self.comm.share(len(y)), self.far
        points = y if self.near is None else kernels.take(y, self.near[0].order)
        own = points[rows.start : rows.stop]
        charges = self.comm.replicated(self.comm.all_reduce(kernels.spread(own, far.grid)))
        force, z = kernels.read(own, far.grid, far.convolution(kernels)(charges))
        z = z + far.offset(len(y))
        if self.near is None:
            return self.totalled(Field(force, z), rows, y)
        cells, lattice = self.near
        near = kernels.near_field(cells._replace(y=points), lattice, rows, self.dof)
        return self.totalled(Field(force.add_(near.force), z + near.z), rows, y, cells.order)
