import math

import numpy as np
import pytest
import torch

from torch_tsne import TorchTSNE

BAD = {
    "n_components": [0, 2.0, True, None],
    "perplexity": [0, -1, math.nan, math.inf, "30", [], [5, 0], [[5]], None],
    "early_exaggeration": [0, math.nan],
    "early_exaggeration_iter": [-1, 0.5],
    "exaggeration": [0],
    "global_weight": [-0.1, 1, "on", None],
    "anchor_weight": [-1, math.nan, "firm", None],
    "target_weight": [-0.1, 1.1, "auto"],
    "target_type": ["categorical", None],
    "density_weight": [-0.1, 1.1, True],
    "learning_rate": [0, "fast", math.inf],
    "max_iter": [0, 1e3],
    "n_iter": [0, "many"],
    "momentum": [1, -0.1, (0.5,), (0.5, 0.8, 0.9)],
    "n_iter_without_progress": [-2],
    "min_grad_norm": [-1, math.nan],
    "metric": ["euclidian", None, ["cosine"]],
    "metric_params": [[("p", 1)]],
    "init": ["umap", None, 0],
    "pca_components": [0, 0.9],
    "method": ["FFT"],
    "angle": [-0.1, 1.1],
    "neighbors": ["annoy", 10],
    "gradient": [True],
    "variant": ["umap"],
    "dof": [0, math.inf],
    "device": ["gpu", None],
    "backend": ["cuda"],
    "dtype": ["float16", torch.int32, None],
    "warm_start": ["yes"],
    "callbacks": [[print, 1], "print"],
    "callback_every": [0],
    "distributed": ["nccl"],
    "random_state": [-1, 0.5, "0"],
    "verbose": [-1],
    "n_jobs": [0, 1.5],
}


@pytest.mark.parametrize("name", TorchTSNE().get_params())
def test_a_bad_value_names_the_parameter_and_what_it_accepts(blobs, name):
    for value in BAD[name]:
        with pytest.raises(ValueError, match=rf"^{name} must be .+\. Got "):
            TorchTSNE(**{name: value}).fit(blobs[0])


def test_numpys_scalars_and_arrays_serve_as_pythons_do(blobs):
    plain = {
        "n_components": 2,
        "perplexity": [5.0, 20],
        "max_iter": 12,
        "learning_rate": 8.0,
        "momentum": [0.5, 0.75],
    }
    plain |= {
        "pca_components": 4,
        "random_state": 3,
        "n_jobs": -1,
        "dof": 1.0,
        "verbose": False,
        "init": "random",
    }
    from_numpy = {name: np.array(value)[()] for name, value in plain.items()}
    first, second = (TorchTSNE(**options).fit_transform(blobs[0]) for options in (plain, from_numpy))
    np.testing.assert_array_equal(first, second)
