"""Each sample's predicted class and loss, where a model's output is a classifier's."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_tsne.training.pooling import main_output

# An encoder's output is a matrix too. A classifier's has about one column per class, or else is mostly right.
WIDTH_TOLERANCE = 0.25  # some classes may be missing from the samples, or unknown to the model
LEAST_ACCURACY = 0.5


class Predictions(NamedTuple):
    classes: Tensor  # (n,) int32
    losses: Tensor  # (n,) cross-entropy, and NaN where the label is none of the model's classes
    are_plausible: bool
    # One column from 0 to 1 is read as a probability, but may be an untrained model's logit. Other steps can tell.
    if_logits: "Predictions | None" = None


class Scores:
    """Gathers a model's outputs over one pass, if they have one row of numbers per sample."""

    def __init__(self) -> None:
        self._parts: list[Tensor] = []

    def see(self, output: Any) -> None:
        scores = output["logits"] if hasattr(output, "keys") and "logits" in output else output
        scores = main_output(scores)
        if isinstance(scores, Tensor) and scores.is_floating_point() and scores.dim() <= 2:
            self._parts.append(scores.to("cpu", torch.float32, copy=True))

    def predictions(self, labels: Any, is_cut_short: bool) -> Predictions | None:
        """Return what the outputs say of these labels, read as logits or as probabilities."""
        if not (self._parts and isinstance(labels, Tensor) and (labels == (classes := labels.long())).all()):
            return None
        # A 1-D output is one number per sample, or a squeezed batch of one beside wider ones.
        width = max(each.shape[1] if each.dim() == 2 else 1 for each in self._parts)
        if any(each.numel() % width for each in self._parts):
            return None
        scores = torch.cat([each.reshape(-1, width) for each in self._parts])
        if len(scores) < len(classes) or (len(scores) > len(classes) and not is_cut_short):
            return None
        scores = scores[: len(classes)]
        if width > 1:
            return _predict(_logarithm(scores) if _are_probabilities(scores) else scores, classes)
        of_logits = _predict(torch.cat([torch.zeros_like(scores), scores], dim=1), classes)
        if not _are_probabilities(both := torch.cat([1 - scores, scores], dim=1)):
            return of_logits
        return _predict(_logarithm(both), classes)._replace(if_logits=of_logits)


def of_a_classifier(steps: dict[Hashable, Predictions]) -> dict[Hashable, Predictions]:
    """Return the steps' predictions, or none if no step looks like a classifier's."""
    if any(each.if_logits is None for each in steps.values()):
        steps = {name: each.if_logits or each for name, each in steps.items()}
    return steps if any(each.are_plausible for each in steps.values()) else {}


def _predict(logits: Tensor, classes: Tensor) -> Predictions:
    width, count = logits.shape[1], int(classes.max()) + 1
    known, predicted = (classes >= 0) & (classes < width), logits.argmax(dim=1)
    losses = nn.functional.cross_entropy(logits, classes * known, reduction="none")
    fits = abs(width - count) <= WIDTH_TOLERANCE * max(width, count)
    is_right = bool((predicted == classes).sum() > LEAST_ACCURACY * len(classes))
    return Predictions(predicted.int(), losses.masked_fill(~known, torch.nan), fits or is_right)


def one_label_each(labels: Any) -> Any:
    """Return labels that have one value per sample, on the CPU. Of one-hot rows that is the class."""
    if not isinstance(labels, Tensor):
        are_plain = labels and all(isinstance(each, str | int | float | None) for each in labels)
        return labels if are_plain else None
    labels = labels.cpu().reshape(len(labels), -1)
    if labels.shape[1] == 1:
        return labels[:, 0]
    return labels.argmax(dim=1) if _are_probabilities(labels.float()) else None


def _are_probabilities(rows: Tensor) -> bool:
    return bool((rows >= 0).all() and ((rows.sum(dim=1) - 1).abs() < 0.02).all())  # allows for half precision


def _logarithm(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=torch.finfo(probabilities.dtype).tiny).log()
