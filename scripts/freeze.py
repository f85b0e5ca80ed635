"""Usage: python -m scripts.freeze   Write this version's interface, saved models and pickles into tests/data.

Run it once for each format version. Every later release must open those files, so it never replaces one.
"""

import inspect
import json
import pickle
import pkgutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.neighbors import kneighbors_graph

import torch_tsne
from tests.samples import make_blobs
from torch_tsne import (
    Timeline,
    TorchTSNE,
    TSNEEmbedding,
    TSNELoss,
    inspection,
    joint_probabilities,
    plot,
    quality,
)
from torch_tsne.cli.commands import torch_tsne as command_group
from torch_tsne.storage.file import VERSION

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
RESULTS = ("affinities:Affinities", "results:Report", "results:State", "plot.page:Page")


def write(name: str, content: bytes) -> None:
    with (DATA / name).open("xb") as file:
        file.write(content)


def interface() -> dict[str, Any]:
    """Return each signature that the manual names, as (name, kind, default), and each command's flags."""
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md")).replace("`.", "`")
    names = [
        f"{each.__name__}:{name}" for each in (torch_tsne, inspection, plot, quality) for name in each.__all__
    ]
    for name in [*names, *(f"torch_tsne.{each}" for each in RESULTS)]:
        if inspect.isclass(owner := pkgutil.resolve_name(name)):
            own = [each for each in vars(owner) if inspect.isroutine(getattr(owner, each))]
            names += [f"{name}.{each}" for each in own if each == "forward" or f"`{each}" in manual]
    names += ["torch_tsne.results:Report", "torch_tsne.results:State"]
    calls = {
        name: [
            (each.name, each.kind.name, None if each.default is each.empty else repr(each.default))
            for each in inspect.signature(pkgutil.resolve_name(name)).parameters.values()
        ]
        for name in names
    }
    commands = {
        name: {
            flag: "flag" if getattr(each, "is_flag", False) else each.param_type_name
            for each in command.params
            for flag in (*each.opts, *each.secondary_opts)
        }
        for name, command in command_group.commands.items()
    }
    return {"calls": calls, "commands": commands}


def cases(X: np.ndarray) -> dict[str, tuple[Any, dict[str, Any], dict[str, Any]]]:
    """Return for each saved model its input, its parameters and the arguments of its fit."""
    holes = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.float32("nan"), X)
    return {
        "linked": (X, {"neighbors": "approximate", "pca_components": 4, "warm_start": True}, {}),
        "graph": (X, {"global_weight": 0.3}, {"knn_graph": kneighbors_graph(X[:48], 15, mode="distance")}),
        "missing": (holes, {"metric": "nan_euclidean"}, {}),
        "guided": (X, {"target_weight": 0.5, "density_weight": 0.5}, {"y": np.array(list("abcd") * 12)}),
        "sparse": (sp.csr_matrix(X), {"metric": "cosine", "init": "spectral"}, {}),
    }


def timeline(X: np.ndarray, labels: np.ndarray) -> Timeline:
    """Return a Timeline of one step, whose model gives X as it is."""
    steps = Timeline([(torch.from_numpy(X), torch.from_numpy(labels))], perplexity=5)
    steps.add(torch.nn.Identity())
    return steps


def larger_models(X: np.ndarray, labels: np.ndarray) -> Iterator[tuple[str, TorchTSNE]]:
    """Yield models of enough samples for the approximate search to have several cells."""

    def model(**parameters: Any) -> TorchTSNE:
        return TorchTSNE(perplexity=3, neighbors="approximate", random_state=0, **parameters)

    yield "updated", model(target_weight=0.5, density_weight=0.5).fit(X[:-60], labels[:-60]).update(X[-60:])
    yield "numeric", model(target_weight=0.5, metric="cosine", pca_components=4).fit(X, X[:, 0])
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "X.npy"), X)
        with mock.patch(
            "torch_tsne.core.keeping.fits_with_headroom", return_value=False
        ):  # X stays in its file
            yield "mapped", model().fit(np.load(path, mmap_mode="r"))


def write_larger_models() -> None:
    X, labels = make_blobs(rows=520, columns=6)
    expected = {"new": X[480:]}
    for name, model in larger_models(X[:480], labels[:480]):
        write(f"pickle-v{VERSION}-{name}.pkl", pickle.dumps(model))
        model.save(DATA / f"model-v{VERSION}-{name}.pt")
        found = {
            "embedding": model.embedding_,
            "placed": model.transform(X[480:]),
            "novelty": model.novelty(X[480:]),
        }
        expected |= {f"{name}_{key}": value for key, value in found.items()}
    np.savez_compressed(DATA / f"larger-v{VERSION}.npz", **expected)


def main() -> None:
    write_larger_models()
    X, labels = make_blobs(rows=60, columns=6)
    expected: dict[str, Any] = {"X": X[:48], "labels": labels[:48]}
    recorder = plot.Recorder()
    for name, (samples, parameters, arguments) in cases(X).items():
        model = TorchTSNE(perplexity=5, random_state=0, **parameters).fit(samples[:48], **arguments)
        write(f"pickle-v{VERSION}-{name}.pkl", pickle.dumps(model))
        model.save(DATA / f"model-v{VERSION}-{name}.pt")
        found = {
            "samples": samples.toarray() if sp.issparse(samples) else samples,
            "embedding": model.embedding_,
            "P": model.affinities_.to_dense(),
            "kl": model.kl_divergence_,
            "placed": model.transform(samples[48:]),
        }
        expected |= {f"{name}_{key}": value for key, value in found.items()}

    unfitted = TorchTSNE(3, perplexity=5, global_weight=0.1, random_state=0)
    P = joint_probabilities(X[:48], 5, neighbors="approximate")
    model = TorchTSNE(perplexity=5, callbacks=recorder, random_state=0).fit(X[:48])
    module, loss = TSNEEmbedding(P, model.embedding_, dof=0.8), TSNELoss(5)
    pickled = {"unfitted": unfitted, "affinities": P, "module": module, "loss": loss}
    pickled["timeline"] = timeline(X[:48], labels[:48])
    for name, value in {**pickled, "report": model.report_, "recorder": recorder}.items():
        write(f"pickle-v{VERSION}-{name}.pkl", pickle.dumps(value))
    torch.save(torch.nn.ModuleDict({"module": module, "loss": loss}), DATA / f"pickle-v{VERSION}-modules.pt")
    (kl := module()).backward()
    expected |= {
        "embedding": model.embedding_,
        "unfitted_kl": unfitted.fit(X[:48]).kl_divergence_,
        "P": P.to_dense(),
        "sigmas": P.sigmas,
        "module_kl": kl.item(),
        "gradient": module.coordinates.grad,
        "loss": loss(torch.from_numpy(X[:48]), torch.from_numpy(model.embedding_)).item(),
        "kl_history": model.report_.kl_history,
        "iterations": [frame.iteration for frame in recorder.frames],
        "frames": [frame.points for frame in recorder.frames],
    }
    np.savez_compressed(DATA / f"pickle-v{VERSION}.npz", **expected)
    write(f"interface-v{VERSION}.json", json.dumps(interface()).replace("]], ", "]],\n").encode() + b"\n")


if __name__ == "__main__":
    main()
