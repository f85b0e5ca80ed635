"""A stand-in accelerator with less memory than X. `test_stand_in.py` runs this file in a process of its own."""

import weakref
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch

from tests.accelerator.stand_in import DEVICE, OnDevice, accelerator
from tests.samples import assert_good_map, make_blobs, make_noise
from torch_tsne import TorchTSNE
from torch_tsne.optimize import self_check
from torch_tsne.utils import memory


@contextmanager
def card(capacity):
    """Count the bytes of every live tensor on the stand-in, which runs out beyond its capacity."""
    live, free_on_host = {}, memory.free_bytes

    def count(tensor, inner):
        storage = inner.untyped_storage()
        if (key := id(storage)) not in live:
            if sum(live.values()) + storage.nbytes() > capacity:
                raise torch.cuda.OutOfMemoryError("The stand-in is out of memory")
            live[key] = storage.nbytes()
            weakref.finalize(storage, live.pop, key)

    def free_bytes(device):
        return capacity - sum(live.values()) if device.type == DEVICE.type else free_on_host(device)

    with (
        accelerator(),
        mock.patch.object(self_check, "TRUSTED", {"cpu", DEVICE.type}),
        mock.patch.object(OnDevice, "__init__", count),
        mock.patch.multiple(memory, free_bytes=free_bytes, CPU_BLOCK_BYTES=capacity // 32),
        mock.patch("torch_tsne.neighbors.budget.FEWEST_BYTES", capacity // 8),
        mock.patch("torch_tsne.neighbors.sample.SIZE", 32),
    ):
        yield


def test_samples_on_the_host_that_exceed_the_device_are_fitted_and_stay_there():
    latent, labels = make_blobs(1200, 6, clusters=5)
    X = latent @ make_noise(6, 2048).astype(np.float32)
    model = TorchTSNE(perplexity=5, max_iter=2, neighbors="approximate", device=DEVICE, random_state=0)
    with card(X.nbytes * 3 // 4):
        with pytest.raises(torch.cuda.OutOfMemoryError):
            torch.from_numpy(X).to(DEVICE)
        model.fit(X)
        placed = model.set_params(neighbors="exact").transform(X[:20])
    assert model.report_.affinity_recall > 0.95
    assert model._index.rows.home.type == "cpu"
    np.testing.assert_array_equal(placed, model.embedding_[:20])
    assert_good_map(model.embedding_, labels, least=0.6)
