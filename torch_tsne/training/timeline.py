"""A training run as a series of steady embeddings."""

import os
import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.params import TSNEParams, parameters_of
from torch_tsne.estimator import TorchTSNE
from torch_tsne.inputs.loaders import shuffles
from torch_tsne.inspection.columns import named_columns, read_clusters
from torch_tsne.inspection.gaps import NEIGHBORS
from torch_tsne.inspection.summary import Features, Summary
from torch_tsne.neighbors.index import keeping_neighbors
from torch_tsne.training.extraction import LayerName, as_batches, extract
from torch_tsne.training.network import Layer, Network
from torch_tsne.training.pooling import Pool, check_pool
from torch_tsne.training.predictions import Predictions, Scores, of_a_classifier, one_label_each
from torch_tsne.training.thumbnails import Thumbnails
from torch_tsne.utils.cores import resolve_threads
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.warnings import warn

_CALLERS_OWN = ("batches", "layer", "pool")  # which may hold a lambda, an open file or a worker


class Timeline:
    """Embeds the same samples again and again as a model trains, and writes a web page with a slider through them.

    It leaves the training bit for bit as it would have been, and one rank of a DDP job can use it alone.

    A step keeps about 110 bytes a sample: the embedding, the nearest neighbours, the prediction and the loss. It also
    keeps which classes are separate in the features, and which moved most. Beside the steps, a Timeline holds at most
    64 MiB of thumbnails and the last fit, which has one copy of the last features.

    A pickle holds all that, and `batches` with their data set if they can be pickled. If they cannot, set `batches`
    again before the next `add`.

    Parameters
    ----------
    batches : DataLoader or list
        As for `extract_features`. They must give the same samples in the same order every time.
    layer, pool, max_rows
        As for `extract_features`, with one layer.
    **tsne_options
        Parameters of `TorchTSNE`. Here `warm_start` is True and `random_state` is 0, unless they are given.
        `target_weight` uses the batches' labels.

    Attributes
    ----------
    embeddings : dict of tensors of shape (n_samples, n_components)
        Each step's embedding under its name, on the CPU.
    labels : Tensor, list or None
        The batches' labels, if each sample has one value.
    predictions, losses : dict of tensors of shape (n_samples,)
        Each step's predicted classes and cross-entropy. They are empty unless the model is a classifier: the labels
        are whole numbers, and the output has about one column for each class or is right for most samples.
    thumbnails : Tensor of shape (n_samples, channels, height, width), or None
        The inputs as bytes, at most 64 pixels a side, if they are images.
    tsne : TorchTSNE
        The estimator, with the last step's fit.
    """

    def __init__(
        self,
        batches: Iterable[Any],
        layer: LayerName = None,
        *,
        pool: Pool = "mean",
        max_rows: int | None = None,
        **tsne_options: Any,
    ) -> None:
        _check_batches(batches)
        check_pool(pool)
        check_parameters(max_rows=max_rows)
        if not isinstance(layer, LayerName):
            raise ValueError(
                f"layer must be one submodule, its dotted name, or None. Got a {type(layer).__name__}. Make a "
                "Timeline for each layer."
            )
        self.batches, self.layer, self.pool, self.max_rows = batches, layer, pool, max_rows
        self.tsne = TorchTSNE(**{"warm_start": True, "random_state": 0, **tsne_options})
        if TSNEParams.checked(**parameters_of(self.tsne)).n_components > 3:  # now, and not after the training
            warn(
                f"With n_components={self.tsne.n_components}, this Timeline cannot write a page, which shows 1, 2 or "
                "3 dimensions. Its embeddings are all that you will get."
            )
        self.embeddings: dict[Hashable, Tensor] = {}
        self.labels: Any = None
        self.thumbnails: Tensor | None = None
        self._summaries: dict[Hashable, Any] = {}  # or, for steps from version 0.3, graphs of neighbours
        self._predictions: dict[Hashable, Predictions] = {}

    def add(self, model: Callable[..., Any], name: Hashable = None) -> Tensor:
        """Embed the model's features as they are now, and return the embedding. A failure changes nothing.

        `name` is its key in `embeddings` and its place's name on the slider: by default "step 1", "step 2" and so on.
        """
        name = self._new_name(name)
        if lost := [each for each in _CALLERS_OWN if not hasattr(self, each)]:
            raise ValueError(
                f"This Timeline's {lost[0]} did not survive pickling. Set timeline.{lost[0]} = ... before add."
            )
        network, thumbnails, scores = Network(model, [self.layer]), Thumbnails(), Scores()
        see_inputs = (lambda call: None) if self.embeddings else thumbnails.see
        (features,), labels = extract(
            network, self.batches, self.pool, self.max_rows, self.tsne.verbose, see_inputs, scores.see
        )
        self._check_features(features, name, network.layers[0])
        is_cut_short = len(features) == self.max_rows
        with isolate_torch_state():
            labels = one_label_each(labels)
            self._compare_labels(labels, name)
            predictions = scores.predictions(labels, is_cut_short)
            pictures = (
                self.thumbnails if self.embeddings else thumbnails.as_bytes(len(features), is_cut_short)
            )
        embedding, summary = self._fit(features, labels)

        self.embeddings[name], self._summaries[name] = embedding, summary
        self.labels, self.thumbnails = labels, pictures
        if predictions is not None:
            self._predictions[name] = predictions
        if isinstance(self.layer, nn.Module) and network.module is not None:
            self.layer = network.layers[0].name or None  # a name still fits a model that is loaded anew
        return embedding

    def _fit(self, features: Tensor, labels: Any) -> tuple[Tensor, Summary]:
        """Return the embedding and what the page shows of the features. A failure leaves `tsne` as it was."""
        if self.tsne.target_weight and labels is None:
            raise ValueError("target_weight needs a label for each sample. Give batches of (inputs, labels).")
        attributes, groupings = dict(vars(self.tsne)), []
        last = next(reversed(self._summaries.values()), None)
        before = last if isinstance(last, Summary) else None
        with isolate_torch_state(), suppress(ValueError):  # there are no labels, or they are no classes
            groupings.append(read_clusters(labels, len(features))[1])
        try:
            with keeping_neighbors(NEIGHBORS):
                embedding = self.tsne.fit(features, labels).embedding_.to("cpu", copy=True)
            with isolate_torch_state(threads=resolve_threads(self.tsne.n_jobs)):
                summary = Features.of_fit(self.tsne, features).summary(embedding.numpy(), groupings, before)
        except BaseException:
            self.tsne.__dict__ = attributes
            raise
        if before is not None:
            before.centres = None
        return embedding, summary

    @property
    def predictions(self) -> dict[Hashable, Tensor]:
        return {name: each.classes for name, each in of_a_classifier(self._predictions).items()}

    @property
    def losses(self) -> dict[Hashable, Tensor]:
        return {name: each.losses for name, each in of_a_classifier(self._predictions).items()}

    def write_html(self, path: str | os.PathLike[str], **page_options: Any) -> Any:
        """Write the page, with the labels, thumbnails, predictions, losses and each step's changes, and return it.

        The options are those of `plot.write_html`. `columns` join the Timeline's own, and the others replace its own.
        """
        from torch_tsne import plot  # matplotlib is optional

        if not self.embeddings:
            raise ValueError("This Timeline has no embeddings yet. Call add(model) first.")
        labels = _as_classes(self.labels) if self.predictions else self.labels
        options: dict[str, Any] = {"labels": labels, "images": self.thumbnails, "metric": self.tsne.metric}
        options |= page_options
        if "features" not in options:
            options |= {
                "features": [self._summaries[name] for name in self.embeddings],
                "metric": "precomputed",
            }
        options["columns"] = self._columns(options.get("columns"))
        return plot.write_html(path, self.embeddings, **options)

    def _columns(self, given: Any) -> list[dict[Any, Any]]:
        """Return a table for each embedding. A wrong label that the model ends up learning keeps a high mean loss."""
        from torch_tsne.plot.page.columns import table_for_each
        from torch_tsne.plot.sequences import read_embeddings

        given = table_for_each(given, read_embeddings(self.embeddings))
        tables, total, count = [], torch.zeros((), device="cpu"), 0
        steps = of_a_classifier(self._predictions)
        for name, (_, theirs) in zip(self.embeddings, given, strict=True):
            own = {}
            if name in steps:
                total, count = total + steps[name].losses, count + 1
                own = {"prediction": _as_classes(steps[name].classes), "loss": steps[name].losses}
                own["mean loss so far"] = total / count
            tables.append(own if theirs is None else own | dict(named_columns(theirs)))
        return tables

    def _new_name(self, name: Hashable) -> Hashable:
        taken = set(map(str, self.embeddings))
        if name is None:
            names = (f"step {number}" for number in range(len(taken) + 1, 2 * len(taken) + 2))
            return next(each for each in names if each not in taken)
        if str(name) in taken:
            raise ValueError(
                f"This Timeline already has a step named {name!r}. Give each its own name, or none."
            )
        return name

    def _check_features(self, features: Tensor, name: Hashable, layer: Layer) -> None:
        is_broken = features.isinf() if self.tsne.metric == "nan_euclidean" else ~features.isfinite()
        if broken := int(is_broken.any(dim=1).sum()):
            raise ValueError(
                f"{layer} gave NaN or infinite features for {broken:,} of {len(features):,} samples at {name!r}. The "
                "training may have diverged: check the loss and the learning rate. The earlier steps are kept."
            )
        before = next(iter(self.embeddings.values()), features)
        if len(features) != len(before):
            raise ValueError(
                f"batches gave {len(features):,} samples for {name!r}, and {len(before):,} before. A Timeline "
                "follows the same samples: start another for these."
            )

    def _compare_labels(self, labels: Any, name: Hashable) -> None:
        if labels is None or self.labels is None:
            return
        old, new = (each.tolist() if isinstance(each, Tensor) else each for each in (self.labels, labels))
        if changed := sum(str(a) != str(b) for a, b in zip(old, new, strict=True)):
            warn(
                f"{changed:,} of {len(new):,} labels for {name!r} differ from the last step's, and replace them. If "
                "the samples came in another order, the steps do not match: give batches in a fixed order."
            )

    def __getstate__(self) -> dict[str, Any]:
        """The caller's objects are pickled apart, so that the page can be written wherever they cannot be read."""
        state, apart = dict(vars(self)), {}
        for name in _CALLERS_OWN:
            with suppress(Exception):
                apart[name] = pickle.dumps(state.pop(name))
        return state | {"_apart": apart}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_summaries" if name == "_graphs" else name: each for name, each in state.items()})
        for name, pickled in vars(self).pop("_apart").items():
            with suppress(Exception):
                setattr(self, name, pickle.loads(pickled))


def _check_batches(batches: Any) -> None:
    if isinstance(as_batches(batches), Iterator):
        raise ValueError(
            f"batches is a {type(batches).__name__}, which can be read only once, and a Timeline reads them at every "
            "step. Pass a DataLoader, or list(batches)."
        )
    if shuffles(batches):
        raise ValueError(
            "batches shuffles, and a Timeline needs the same samples in the same order at every step. Make a "
            "second loader, with shuffle=False."
        )


def _as_classes(numbers: Tensor) -> np.ndarray:
    """As text, since the page would take many whole numbers for a quantity."""
    return numbers.long().numpy().astype(str)
