"""The inputs on which every backend must agree with plain torch.

Each combination of dimension, dtype and tail is compiled separately, so a few of those carry all the shapes.
"""

import math

import torch

from torch_tsne.kernels.checks import Case, kernels_for
from torch_tsne.kernels.similarity import GAUSSIAN

CASES = {
    "round": Case(32),
    "two points": Case(2),
    "empty share": Case(20, share=range(5, 5)),
    "share across blocks, with a hub": Case(301, share=range(141, 160), hub=2100),
    "far point": Case(19, outlier=1e5),
    "1-D": Case(23, 1),
    "3-D, float64, heavy tail, share": Case(45, 3, torch.float64, 0.7, share=range(7, 40)),
    "5-D, share": Case(21, 5, share=range(3, 21)),
    "19-D, Gaussian, share": Case(15, 19, dof=GAUSSIAN, share=range(3, 15)),
}
SEARCH = "searcher", "scan_cells", "rounded_scan", "rank", "accept"  # these ignore the tail and an outlier
SEARCHED = "two points", "empty share", "share across blocks, with a hub", "3-D, float64, heavy tail, share"
CHECKS = [
    (label, name)
    for label, case in CASES.items()
    for name in kernels_for(case)
    if name not in SEARCH or label in SEARCHED
]

# Several programs of every kind. The walk and the attraction have those in the cases above.
WIDE = Case(277)
WIDE_KERNELS = ("all_pairs", "log_row_sums", "spread", "read", "grid_repulsion", "update")

OUTLIERS = [Case(19, outlier=value) for value in (math.nan, math.inf, -1e30)]
