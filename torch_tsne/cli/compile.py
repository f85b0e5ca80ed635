"""`torch-tsne compile`: filling the cache of CPU kernels, by taking each route of a default fit once."""

import sys
import time
import warnings
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from torch_tsne import TorchTSNE, quality
from torch_tsne.cli.benchmark import synthetic_features
from torch_tsne.kernels import cpu_cache_folder
from torch_tsne.utils.progress import announcing

# All pairs and the exact search, then the grid and the approximate search, with enough samples for several meshes.
SHAPES = ((500, 8), (500, 200), (12_000, 200))
NEW_SAMPLES = 50
ITERATIONS = 20


def _exercise(n: int, features: int, dimensions: int) -> None:
    new, X = np.split(synthetic_features(NEW_SAMPLES + n, features), [NEW_SAMPLES])
    model = TorchTSNE(dimensions, max_iter=ITERATIONS, device="cpu", backend="numba", random_state=0).fit(X)
    quality.neighbor_recall(X, model.embedding_, sample=NEW_SAMPLES, device="cpu")
    model.transform(new)
    model.update(new)
    # Only an embedding that has grown wide has a near field.
    wide = np.random.default_rng(0).uniform(-300, 300, (n, dimensions))
    model.set_params(init=wide, early_exaggeration_iter=0).fit(X)


def run_compile(dimensions: Iterable[int]) -> None:
    """Compile the kernels that are not in the cache yet, and say where it is."""
    started = time.perf_counter()
    with warnings.catch_warnings(), announcing(True, set(), file=sys.stdout):
        if (folder := cpu_cache_folder()) is None:
            raise OSError("No folder can keep the compiled kernels. Set NUMBA_CACHE_DIR to a writable one.")
        warnings.simplefilter("ignore")  # they would be about these fits, which are too short to be good
        for each in dimensions:
            for n, features in SHAPES:
                _exercise(n, features, each)
        sparse = scipy.sparse.csr_array(synthetic_features(*SHAPES[0]))
        TorchTSNE(max_iter=ITERATIONS, device="cpu", backend="numba").fit(sparse)
    print(f"The CPU kernels are ready after {time.perf_counter() - started:.0f} s, in {folder}")
