"""From a network and its batches to one feature vector per sample."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset

from torch_tsne.core.constraints import check_parameters
from torch_tsne.inputs.loaders import keeping_loader_state, length_of, shuffles
from torch_tsne.training.model_inputs import Call, is_array, join_labels, label_rows, moved
from torch_tsne.training.model_state import evaluating, keeping_random_state
from torch_tsne.training.network import Network
from torch_tsne.training.pooling import Pool, check_pool
from torch_tsne.training.reader import Reader
from torch_tsne.utils.progress import Bar
from torch_tsne.utils.warnings import warn

LayerName = nn.Module | str | None
Labels = Tensor | list[Any] | None


def extract_features(
    model: Callable[..., Any],
    batches: Iterable[Any],
    *,
    layer: LayerName | list[Any] | tuple[Any, ...] = None,
    pool: Pool = "mean",
    max_rows: int | None = None,
    verbose: int = 0,
) -> tuple[Any, Labels]:
    """Run a model over batches, and return one pooled feature vector per sample, with the labels.

    The model runs in evaluation mode, without gradients. The model, the loader and the random state are left as
    they were, also after an error. A few extra passes over the first batch find which axes hold the samples and
    the features.

    Parameters
    ----------
    model : torch.nn.Module or callable
        A module may be compiled, or wrapped for data-parallel training. Inputs are moved to its device, also for
        one of its methods. Any other callable is given them as they are.
    batches : DataLoader or iterable
        Each batch is a tensor, `(inputs, labels)`, or a dict of the model's keyword arguments with any labels
        under "labels", "label", "target" or "y".
    layer : torch.nn.Module, str, None, or a list of those
        The submodule whose output is wanted, or its dotted name. None takes the model's output.
    pool : "mean", "cls", "last", "max", "flatten" or callable, default="mean"
        How a feature map or a sequence of tokens becomes a vector. "cls" is the first token and "last" the last.
        All but "flatten" leave out what the batch's `attention_mask` marks as padding. A function is given the
        layer's output as it is, and any positions in its result are averaged.
    max_rows : int or None
        Stop after this many samples.
    verbose : int
        Show a progress bar, if not 0.

    Returns
    -------
    features : Tensor of shape (n_samples, n_features), or dict
        On the model's device, in float32, or float64 if the layer gives that. A list of layers gives a dict,
        whose keys are the list's items.
    labels : Tensor, list or None
        A list if they make no tensor, as strings do. None if the batches have none.
    """
    if not isinstance(layer, (list, tuple)):
        (only,), labels = extract(Network(model, [layer]), batches, pool, max_rows, verbose)
        return only, labels
    if not layer:
        raise ValueError("layer is empty. Name at least one, or pass None for the model's output.")
    features, labels = extract(Network(model, list(layer)), batches, pool, max_rows, verbose)
    return dict(zip(layer, features, strict=True)), labels


def extract(
    network: Network,
    batches: Iterable[Any],
    pool: Pool,
    max_rows: int | None,
    verbose: int,
    see_inputs: Callable[[Call], None] = lambda call: None,
    see_output: Callable[[Any], None] = lambda output: None,
) -> tuple[list[Tensor], Labels]:
    """Return the features of each of the network's layers, and the labels."""
    check_parameters(max_rows=max_rows, verbose=verbose)
    check_pool(pool)
    reader = Reader(network, pool)
    features: list[list[Tensor]] = []
    labels: list[Any] = []
    total = 0
    with keeping_random_state(network.devices), keeping_loader_state(batches), evaluating(network.module):
        batches = as_batches(batches)
        with Bar(desc="features", total=length_of(batches), unit="batch", disable=not verbose) as bar:
            for number, batch in enumerate(batches):
                inputs, targets = network.signature.split(batch)
                if network.module is not None:
                    inputs = moved(inputs, network.devices[0] if network.devices else None)
                call = network.signature.call(inputs)
                bar.update()
                if call.lengths[:1] == [0]:
                    continue
                see_inputs(call)
                rows, output = reader.read(call, targets, number)
                see_output(output)
                del output  # or it would hold memory during the next pass
                wanted = None if max_rows is None else max_rows - total
                features.append([each[:wanted] for each in rows])
                labels.append(None if targets is None else label_rows(targets, len(rows[0]), number)[:wanted])
                _check_like_first(features, labels, number)
                if (total := total + len(features[-1][0])) == max_rows:
                    break
    if not features:
        raise ValueError("batches gave no samples. If it is a generator, it may be used up: make a new one.")
    if labels[0] is None and shuffles(batches):
        warn(
            "The loader shuffles and has no labels, so the features' order matches nothing. Use shuffle=False."
        )
    for message in dict.fromkeys(reader.warnings):
        warn(message)
    joined = [torch.cat(parts) for parts in zip(*features, strict=True)]
    return joined, None if labels[0] is None else join_labels(labels)


def as_batches(batches: Any) -> Iterable[Any]:
    """Return an iterable of batches. Iterating over a lone batch would silently take its samples for batches."""
    is_pair = isinstance(batches, (tuple, list)) and len(batches) == 2 and all(map(is_array, batches))
    if is_array(batches) or isinstance(batches, Mapping) or (is_pair and batches[0].ndim > batches[1].ndim):
        return [batches]
    is_dataset = isinstance(batches, Dataset) and not isinstance(batches, IterableDataset)
    if is_dataset or isinstance(batches, str) or not isinstance(batches, Iterable):
        raise ValueError(
            f"batches must be a DataLoader or another iterable of batches. Got a {type(batches).__name__}. "
            "For a dataset, pass DataLoader(dataset, batch_size=256)."
        )
    return batches


def _check_like_first(features: list[list[Tensor]], labels: list[Any], number: int) -> None:
    if len(counts := {len(each) for each in features[-1]}) > 1:
        raise ValueError(f"The layers gave {sorted(counts)} rows for batch {number}, not one per sample.")
    for first, last in zip(features[0], features[-1], strict=True):
        if last.shape[1] != first.shape[1]:
            raise ValueError(
                f"Batch {number} gave {last.shape[1]} features per sample, and earlier batches {first.shape[1]}. "
                "Choose a layer and a pool whose width does not depend on the input's size."
            )
    if (labels[-1] is None) != (labels[0] is None):
        raise ValueError(
            f"Batch {number} has {'no ' * (labels[-1] is None)}labels, unlike those before it. Give labels with "
            "every batch or with none."
        )
