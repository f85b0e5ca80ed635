"""Usage: python -m scripts.large_fit FILE [--rows N] [--columns D] [--room GB] [--ranks R]

Fit the samples of a .npy file as a memory map, and print each process's time and peak of private memory. A file that
does not exist is first filled with float16 features that resemble a network's embeddings. With --ranks, each rank
loads its share into memory, and the ranks talk over gloo. --room caps what each process may add. Linux only.
"""

import argparse
import resource
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import torch
import torch.distributed as dist

from torch_tsne import TorchTSNE

TOPICS, SUBTOPICS, LATENT = 30, 1000, 48


def write_features(path: Path, rows: int, columns: int) -> None:
    """Write nested clusters with a falling spectrum, bent by a random layer, under noise in every feature."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator)

    centres = normal(TOPICS, LATENT)[torch.arange(SUBTOPICS) % TOPICS] + 0.5 * normal(SUBTOPICS, LATENT)
    spectrum, layer = torch.arange(1, LATENT + 1) ** -0.5, normal(LATENT, columns) / 8
    X = np.lib.format.open_memmap(path, "w+", np.float16, (rows, columns))
    for start in range(0, rows, 2048):
        count = min(2048, rows - start)
        latent = centres[torch.randint(SUBTOPICS, (count,), generator=generator)] + spectrum * normal(
            count, LATENT
        )
        X[start : start + count] = (torch.tanh(latent @ layer) + 0.02 * normal(count, columns)).half().numpy()
    X.flush()


def _private_bytes() -> int:
    used = psutil.Process().memory_info()
    return used.rss - used.shared


@contextmanager
def watched() -> Iterator[list[int]]:
    """Yield the process's private memory at the start and at its highest, which a thread reads every 10 ms."""
    seen, done = [_private_bytes()] * 2, threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            seen[1] = max(seen[1], _private_bytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield seen
    finally:
        done.set()
        watcher.join()


def fit(rank: int, options: argparse.Namespace, store: str) -> None:
    """Fit as one of the processes, and print its line."""
    X = np.load(options.file, mmap_mode="r")
    if options.ranks > 1:
        dist.init_process_group("gloo", store=dist.FileStore(store), rank=rank, world_size=options.ranks)
        X = np.array(np.array_split(X, options.ranks)[rank])
    model = TorchTSNE(device="cpu", distributed=options.ranks > 1, random_state=0)
    with watched() as seen:
        if options.room:
            cap = psutil.Process().memory_info().data + int(options.room * 1e9)
            resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
        started, spent = time.perf_counter(), time.process_time()
        model.fit(X)
    print(
        f"rank {rank}: {X.shape[0]:,} x {X.shape[1]:,}, {time.perf_counter() - started:.0f} s, "
        f"{time.process_time() - spent:.0f} CPU s, private memory {seen[0] / 1e9:.2f} GB before and "
        f"{seen[1] / 1e9:.2f} GB at the peak, share of P found {model.report_.affinity_recall:.3f}, "
        f"KL {model.kl_divergence_:.3f}",
        flush=True,
    )
    if options.ranks > 1:
        dist.destroy_process_group()


def main(arguments: list[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(usage=__doc__.removeprefix("Usage: "))
    parser.add_argument("file", type=Path)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=768)
    parser.add_argument("--room", type=float, metavar="GB")
    parser.add_argument("--ranks", type=int, default=1)
    options = parser.parse_args(arguments)
    if not options.file.exists():
        write_features(options.file, options.rows, options.columns)
    if options.ranks == 1:
        return fit(0, options, "")
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(fit, (options, f"{folder}/store"), options.ranks)


if __name__ == "__main__":
    main()
