"""A user's program that starts no process group itself."""

import os

import numpy as np

from tests.samples import make_blobs
from torch_tsne import TorchTSNE

rank = int(os.environ["RANK"])
model = TorchTSNE(distributed=True, device="cpu", max_iter=150, random_state=0, verbose=1)
rows = model.fit_transform(np.split(make_blobs()[0], [100])[rank])
np.savez(f"rank{rank}.npz", rows=rows, whole=model.embedding_)
