"""Features that may be classes, ids or dates, and would then draw structure that the samples do not have."""

import re

import numpy as np

from torch_tsne.cli.reading.names import LABEL_NAMES, fold, listing
from torch_tsne.cli.reading.table import Dataset
from torch_tsne.utils.warnings import warn

_CODE_NAME = re.compile(
    r"(^|\W)(labels?|class|target|cluster|category|group|species|type|outcome|fold|split|batch|subject"
    r"|patient|no|nr|number|code|key|u?uid|idx|index)\W?$"
)
_DATE_NAME = re.compile(r"\b(date|day|datetime|timestamp)\b")
_WEIGHT_NAME = re.compile(r"(sample|sampling|instance|case|row|survey) ?weights?|fnlwgt")
_LEAST_DATE = 20_000  # 1954, as a spreadsheet counts days; Unix times and dates such as 20240110 are larger
_MOST_CLASSES = 10  # more values are classes only if they are counted from 0 or 1
_SAMPLES = 1000


def warn_of_odd_features(data: Dataset, has_labels: bool) -> None:
    """Point out columns by their names, and those whose values are codes where most others' are not."""
    if not isinstance(data.X, np.ndarray):
        return
    n, width = data.X.shape
    rows = np.random.default_rng(0).choice(n, min(n, _SAMPLES), replace=False)
    columns = np.array(data.X[rows].T, np.float64, order="C")
    is_whole = (columns > np.floor(columns)).sum(axis=1) == 0
    traits = np.zeros((width, 3), bool)
    traits[is_whole] = np.reshape([_traits(column) for column in columns[is_whole]], (-1, 3))
    are_counts = 2 * is_whole.sum() > width  # then a trait must be rarer, and classes stand at an end
    most = min(width / 2, max(2, width / 20)) if are_counts else width / 2
    is_rare = traits & (traits.sum(axis=0) <= most)
    is_rare[1:-1, :2] &= not are_counts
    is_odd = is_rare.sum(axis=1) > 0
    names = [name for name, _ in data.features] if len(data.features) == width else []
    for i, name in enumerate(names):
        key = fold(name)
        if not has_labels and key in LABEL_NAMES and (key != "y" or traits[i, 0]):
            advice = f"If it holds the labels, pass --labels {name}."
        elif _DATE_NAME.search(key) and (columns[i] > _LEAST_DATE).all():
            advice = f"If it holds dates, pass --ignore {name!r}."
        elif _WEIGHT_NAME.fullmatch(key):
            advice = f"If it holds the samples' weights, pass --ignore {name!r}."
        else:
            is_odd[i] |= is_whole[i] and _CODE_NAME.search(key) is not None
            continue
        is_odd[i] = False
        warn(f"The column {name!r} is used as a feature. {advice}")
    if odd := listing(names[i] if names else f"column {i}" for i in np.flatnonzero(is_odd)):
        fix = "pass them to --labels or --ignore" if names else "save them apart from the features"
        warn(f"Used as features, though they may hold classes or ids: {odd}. If they do, {fix}.")


def _traits(column: np.ndarray) -> tuple[bool, bool, bool]:
    """Tell whether whole numbers look like classes, like classes of equal size, and like ids."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    is_counted = len(values) > 1 and values[0] in (0, 1) and values[-1] <= len(values)
    are_classes = 1 < len(values) <= len(column) / 3 and (len(values) <= _MOST_CLASSES or is_counted)
    are_ids = len(values) == len(column) >= 20 or len(values) > 0.9 * len(column) >= 100
    return are_classes, are_classes and counts.max() < 1.5 * counts.mean(), are_ids
