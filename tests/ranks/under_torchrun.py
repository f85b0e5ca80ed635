"""A user's program that starts no process group itself."""

import atexit
import os
from pathlib import Path

import numpy as np

from tests.samples import make_blobs
from torch_tsne import TorchTSNE

rank = int(os.environ["RANK"])


def note_threads(moment):
    names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    Path(f"threads-{moment}-{rank}").write_text("".join(names))


atexit.register(note_threads, "exit")  # registered first, so it runs after the package's own handler
model = TorchTSNE(distributed=True, device="cpu", max_iter=150, random_state=0, verbose=1)
rows = model.fit_transform(np.split(make_blobs()[0], [100])[rank])
note_threads("fitted")
np.savez(f"rank{rank}.npz", rows=rows, whole=model.embedding_)
