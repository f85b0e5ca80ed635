"""Run the scenarios, or those named, on real processes. Each rank leaves its verdicts in the current folder."""

import multiprocessing
import sys
import traceback
from datetime import timedelta
from pathlib import Path

import torch._dynamo  # the optimisers load it, and the ranks are forked so that they share this wait
import torch.distributed as dist

from tests.ranks import large  # noqa: F401  (it adds its scenarios)
from tests.ranks.scenarios import RANKS, SCENARIOS


def run_rank(rank, names):
    torch.set_num_threads(1)
    for name in names:
        store = dist.FileStore(f"{name}.store", RANKS)
        store.set_timeout(timedelta(minutes=20))
        dist.init_process_group("gloo", store=store, rank=rank, world_size=RANKS, timeout=store.timeout)
        dist.barrier()
        try:
            SCENARIOS[name]()
            verdict = "passed"
        except BaseException:  # pytest's failures are no Exceptions
            verdict = traceback.format_exc()
        Path(f"{name}.{rank}").write_text(verdict)
        dist.destroy_process_group()  # which also frees any rank that waits for this one


if __name__ == "__main__":
    context = multiprocessing.get_context("fork")
    names = sys.argv[1:] or list(SCENARIOS)
    fatal = [name for name in names if name.startswith("a_dead_rank")]  # each needs processes of its own
    for batch in ([name for name in names if name not in fatal] + fatal[:1], *([name] for name in fatal[1:])):
        ranks = [context.Process(target=run_rank, args=(rank, batch)) for rank in range(RANKS)]
        for each in ranks:
            each.start()
        for each in ranks:
            each.join()
