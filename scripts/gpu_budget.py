"""Count the launches and read-backs of a default CUDA fit, stage by stage, on a machine without a GPU.

The fit runs on the tests' stand-in accelerator. Every Triton launcher runs as it would on a card, and each launch is
counted in place of being started. The kernel's CPU twin then supplies the result, uncounted. A torch operation or an
upload counts as one launch, although a sort or an FFT is several on a card.
"""

import argparse
import copy
import json
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock
from weakref import WeakKeyDictionary

CARD_BYTES = 16 << 30  # free on the pretended card, as on a T4. It sets the size of blocks
DUE_EVERY = 10  # only these iterations may read back
Counts = dict[str, dict[str, int]]


def _moved(value: Any, move: Callable[[Any], Any], known: WeakKeyDictionary) -> Any:
    """Apply `move` to the tensors in a kernel's arguments or results. A layout keeps its twin, and so its cache."""
    if isinstance(value, tuple):
        parts = [_moved(each, move, known) for each in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if type(value).__module__.startswith("torch_tsne."):
        if value not in known:
            known[value] = copy.copy(value)
            vars(known[value]).update({name: _moved(each, move, known) for name, each in vars(value).items()})
            vars(known[value]).update({"cache": {}} if hasattr(value, "cache") else {})
        return known[value]
    return move(value) if hasattr(value, "data_ptr") else value


def _twinned_kernels(log: Any) -> type:
    """Return a subclass of the Triton kernels whose launchers run for their counts, and whose results are the CPU's."""
    from tests.accelerator.stand_in import HOST, OnDevice, on_host
    from torch_tsne.kernels import select_kernels
    from torch_tsne.kernels.plain import Kernels
    from torch_tsne.kernels.triton import TritonKernels
    from torch_tsne.utils.cores import resolve_threads

    twins, known = select_kernels("auto", HOST, resolve_threads(None)), WeakKeyDictionary[Any, Any]()

    def both(real: Callable[..., Any], twin: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        real(*arguments, **keywords)
        with on_host():
            hosted, values = _moved(
                (arguments, tuple(keywords.values())), lambda t: getattr(t, "inner", t), known
            )
            result = twin(*hosted, **dict(zip(keywords, values, strict=True)))
            return _moved(result, OnDevice, known)

    class Twinned(TritonKernels):
        def __init__(self) -> None:
            super().__init__()
            for name, launcher in vars(TritonKernels).items():
                if isinstance(getattr(launcher, "__wrapped__", None), staticmethod) and name not in vars(
                    Twinned
                ):
                    setattr(self, name, partial(both, getattr(self, name), getattr(twins, name)))

        def grid_repulsion(self, mesh: Any, y: Any) -> Any:
            """Its convolution lives on the stand-in, so there its steps supply the result."""
            super().grid_repulsion(mesh, y)
            with mock.patch.multiple(log, operations=Counter(), waits=Counter(), uploads=Counter()):
                return Kernels.grid_repulsion(self, mesh, y)

    return Twinned


class Ledger:
    """Books what the stand-in's log gains to the outermost stage, like `report_.seconds`, and to the iteration."""

    def __init__(self, log: Any) -> None:
        self.log, self.open_stages = log, ["other"]
        self.stages: dict[str, Counter[str]] = defaultdict(Counter)
        self.iteration_ends: list[Counter[str]] = []
        self.booked = self.totals()

    def totals(self) -> Counter[str]:
        uploads = self.log.uploads.total()
        return Counter(
            launches=self.log.operations.total() + uploads, read_backs=self.log.waits.total() - uploads
        )

    def book(self) -> None:
        before, self.booked = self.booked, self.totals()
        self.stages[self.open_stages[-1]] += self.booked - before

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.book()
        name = self.open_stages[1] if len(self.open_stages) > 1 else name
        self.open_stages.append(name)
        self.stages[name] += Counter()
        yield
        self.book()
        self.open_stages.pop()

    def counts(self, due_every: int) -> Counts:
        self.book()
        lines = dict(sorted(self.stages.items(), key=lambda line: line[0] == "other"))
        for step, end in enumerate(self.iteration_ends[1:], start=1):
            name = "iteration" if step % due_every else f"every_{due_every}th_iteration"
            lines[name] = lines.get(name, Counter()) | (end - self.iteration_ends[step - 1])
        return {
            name: {kind: line[kind] for kind in ("launches", "read_backs")} for name, line in lines.items()
        }


def count(rows: int, columns: int, anchors: bool = False, **parameters: Any) -> tuple[Counts, int]:
    """Return the counts of each stage and of the costliest iteration, and the number of FFT plans.

    With `anchors`, every sample is anchored at its first features.
    This registers the stand-in for the rest of the process.
    """
    import triton.runtime.interpreter

    from tests.accelerator.stand_in import DEVICE, accelerator
    from torch_tsne import TorchTSNE
    from torch_tsne.cli.benchmark import synthetic_features
    from torch_tsne.core.context import Context
    from torch_tsne.optimize.optimizer import MomentumWithGains

    real_stage, real_step = Context.stage, MomentumWithGains.step

    def launch(function: Any, *arguments: Any, **keywords: Any) -> None:
        log.operations[f"triton {function.__name__}"] += 1

    @contextmanager
    def stage(context: Context, name: str, *arguments: Any, **keywords: Any) -> Iterator[Any]:
        with ledger.stage(name), real_stage(context, name, *arguments, **keywords) as bar:
            yield bar

    def step(*arguments: Any, **keywords: Any) -> None:
        real_step(*arguments, **keywords)
        if ledger.open_stages[-1] == "descent":  # and not the subsample of a large fit's start
            ledger.iteration_ends.append(ledger.totals())

    with ExitStack() as stack:
        log = stack.enter_context(accelerator())
        for patch in (
            mock.patch.object(triton.JITFunction, "run", launch),
            mock.patch.object(triton.runtime.interpreter.InterpretedFunction, "run", launch),
            mock.patch("torch_tsne.kernels.Kernels", _twinned_kernels(log)),
            mock.patch("torch_tsne.utils.memory.free_bytes", return_value=CARD_BYTES),
            mock.patch.object(Context, "stage", stage),
            mock.patch.object(MomentumWithGains, "step", step),
        ):
            stack.enter_context(patch)
        ledger = Ledger(log)
        model = TorchTSNE(device=DEVICE, random_state=0, **parameters)
        X = synthetic_features(rows, columns)
        model.fit(X, anchors=X[:, : model.n_components] if anchors else None)
        assert model.report_.backend == "triton"
        return ledger.counts(DUE_EVERY), len(log.fft_plans)


def _table(counts: Counts, fft_plans: int) -> str:
    lines = [f"{name:<24}{line['launches']:>10,}{line['read_backs']:>12,}" for name, line in counts.items()]
    return "\n".join(
        [f"{'stage':<24}{'launches':>10}{'read-backs':>12}", *lines, f"\nFFT plans: {fft_plans}"]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, required=True, metavar="N", help="the number of samples")
    parser.add_argument("--columns", type=int, required=True, metavar="D", help="the number of features")
    parser.add_argument("--json", action="store_true", help="print JSON, not a table")
    parser.add_argument("--anchors", action="store_true", help="anchor every sample, as a warm start does")
    parser.add_argument(
        "--n-components", type=int, help="the embedding's dimensions; above 3, it takes the tree"
    )
    parser.add_argument("--max-iter", type=int, help="end the optimisation early, to save time")
    parser.add_argument("--method", help="a repulsion other than the one that this size gets")
    parser.add_argument("--neighbors", help="a search other than the one that this size gets")
    options = vars(parser.parse_args(arguments))
    rows, columns, as_json = (options.pop(name) for name in ("rows", "columns", "json"))
    if rows < 2 or columns < 1:
        parser.error(f"--rows must be at least 2 and --columns at least 1. Got {rows} and {columns}.")
    if find_spec("triton") is None:
        parser.error('The launchers need Triton. In the project\'s folder, run: pip install ".[triton]"')
    try:
        counts, fft_plans = count(rows, columns, **{k: v for k, v in options.items() if v is not None})
    except ValueError as error:
        parser.error(str(error))
    print(json.dumps(counts) if as_json else _table(counts, fft_plans))


if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    main()
