"""Float32 matrix products that keep their precision where the caller has switched on TF32 or bfloat16 products.

Those round each factor to 11 or 8 bits, and add in float32. So each factor is split into parts that are that
short, and the parts' products are added. The caller's flags are neither changed nor read: torch has several, and
the environment can overrule them all.
"""

import torch
from torch import Tensor

from torch_tsne.utils.tensors import zero_padded

FLOAT32_BITS = 24
WANTED_BITS = 22  # two parts under TF32, and three under bfloat16
PROBE = 512  # a library may leave much smaller products to its full-precision kernels


def product_bits(points: Tensor) -> int:
    """Return how many bits of a factor, up to 24, a product of such points (n, d) keeps now on their device."""
    if points.dtype != torch.float32:
        return FLOAT32_BITS
    n, d = min(max(len(points), FLOAT32_BITS), PROBE), min(points.shape[1], PROBE)
    steps = points.new_tensor([1 + 2.0 ** -(row % FLOAT32_BITS) for row in range(n)])
    left = zero_padded(steps[:, None], 0, d - 1)
    product = left @ points.new_ones(max(1, n // 4), d).T
    return max(8, int((product[:, 0] == steps)[:FLOAT32_BITS].sum()))


def split(values: Tensor, bits: int) -> list[Tensor]:
    """Return parts that sum to the values, largest first. All but the last have at most `bits` bits."""
    parts = []
    for _ in range(-(-WANTED_BITS // bits) - 1):
        spread = values * (2.0 ** (FLOAT32_BITS - bits) + 1)  # Veltkamp's splitting
        parts.append(spread.sub_(spread - values))
        values = values - parts[-1]
    return [*parts, values]


def add_product(total: Tensor, a: list[Tensor], b: list[Tensor]) -> Tensor:
    """Add a bᵀ to the total in place, from the parts of each. Products too small to count are left out."""
    for rank, left in enumerate(a):
        for right in b[: len(b) - rank]:
            total.addmm_(left, right.T)
    return total
