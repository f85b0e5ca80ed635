"""A saved model, with what the command keeps beside it: how its samples were prepared, and what they are called."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_tsne.cli.preparation import Preparation, settle_missing
from torch_tsne.cli.reading import Dataset, Source, read
from torch_tsne.cli.reading.names import INDEX, counted, distinct, listing
from torch_tsne.utils.warnings import warn


@dataclass(frozen=True)
class SavedModel:
    """An estimator, and the `extras` of its file.

    Those are `preparation`, `labels` (the name of that column) and `samples`, which is JSON, as one string loads far
    quicker than a million. A model from Python has none of them, and one from version 0.2 has no `samples`.
    """

    estimator: Any
    extras: dict[str, Any]

    @classmethod
    def load(cls, path: str) -> "SavedModel":
        """Open a model's file."""
        from torch_tsne import TorchTSNE, storage

        return cls(TorchTSNE.load(path), storage.read_extras(path))

    def save(self, path: str, data: Dataset) -> None:
        """Write the file atomically. `data` has a row for each sample of the embedding."""
        from torch_tsne import storage

        samples = {
            "id_name": data.id_name,
            "ids": None if data.ids is None else data.ids.tolist(),
            "labels": None if data.labels is None else data.labels.tolist(),
            "label_texts": None if data.label_name is None else data.carried[data.label_name].tolist(),
        }
        extras = {**self.extras, "labels": data.label_name, "samples": json.dumps(samples)}
        storage.save(self.estimator.set_params(verbose=0), path, extras=extras)

    def read(self, source: Source, missing: str | None) -> tuple[Dataset, list[str]]:
        """Return new samples, prepared as the first ones were, and the lines that say what was read."""
        model, width = self.estimator, self.estimator.n_features_in_
        preparation = Preparation(**self.extras["preparation"]) if self.extras.get("preparation") else None
        if missing and model.metric == "precomputed":
            raise ValueError("--missing does not apply to a model that was fitted on precomputed distances.")
        if preparation is None and missing == "mean":
            raise ValueError("The model was saved from Python, so it holds no means. Use --missing drop.")
        columns = tuple(preparation.columns if preparation else getattr(model, "feature_names_in_", ()))
        labels = self.extras.get("labels")
        data = read(replace(source, model_columns=columns, model_labels=labels, model_width=width))
        if data.X.shape[1] != width:
            raise ValueError(
                f"{source.name} has {counted(data.X.shape[1], 'feature')}, and the model was fitted on {width:,}."
                + (" Choose them with --columns or --ignore." if data.features else "")
            )
        if len(columns) > 1 and not data.has_header:
            warn(f"{source.name} names no columns, so they are taken in order.")
        missing = missing or (preparation.missing if preparation else None)
        settled, notes = settle_missing(data, missing, model.metric, has_means=True)
        X = preparation.apply(settled.X, fill=missing == "mean") if preparation else settled.X
        return replace(settled, X=X), [*data.describe(), *notes]

    def followed_by(self, new: Dataset) -> Dataset:
        """Return the embedding's samples and then the new ones, without features. The old have only ids and labels."""
        old = json.loads(self.extras.get("samples") or "{}")
        n_old, n_new = len(self.estimator.embedding_), len(new.places)
        id_name = old.get("id_name") or new.id_name
        label_name = self.extras.get("labels") or new.label_name

        def joined(before: Any, after: Any, blank: str | None = "") -> np.ndarray:
            before = [blank] * n_old if before is None else before
            after = [blank] * n_new if after is None else after.astype(object)
            return np.fromiter([*before, *after], dtype=object)

        roles = {
            id_name: joined(old.get("ids"), new.ids),
            label_name: joined(old.get("label_texts"), new.carried.get(new.label_name or "")),
        }
        carried = {name: cells for name, cells in roles.items() if name is not None}
        for name, cells in new.carried.items():
            if name not in (new.id_name, new.label_name):
                carried[distinct([*carried, name])[-1]] = joined(None, cells)
        if new.ids is not None and not (new.id_name == INDEX and all(map(str.isdecimal, new.ids))):
            known = set(old.get("ids") or ()) - {""}
            if again := [each for each in new.ids if each in known]:
                warn(
                    f"The model has {counted(len(again), 'sample')} with these ids already: {listing(again)}."
                )
        labels = None if label_name is None else joined(old.get("labels"), new.labels, None)
        images = None if new.images is None else joined(None, new.images, None)
        rows = np.arange(n_old + n_new)
        return Dataset(None, carried, (), labels, images, places=rows, id_name=id_name, label_name=label_name)
