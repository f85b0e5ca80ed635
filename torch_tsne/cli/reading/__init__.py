"""From the name of an input to a `Dataset`. Each format's libraries load only when it is met."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torch_tsne.cli.reading.arrays import ARRAY_SUFFIXES, from_arrays, load_arrays
from torch_tsne.cli.reading.dataset import Dataset, Source
from torch_tsne.cli.reading.names import BUILT_IN, split_labels_file


def read(source: Source) -> Dataset:
    """Read the input and its labels. Missing and infinite values are left in place."""
    with blaming(source.path):
        data = _read_input(source)
    if data.labels is None and source.labels is not None:
        from torch_tsne.cli.reading.labels import attach_labels

        file = split_labels_file(source.labels)
        if file is None:
            raise ValueError(
                f"--labels {source.labels!r} is neither a file nor a column of {source.path}. {data.offer}"
            )
        with blaming(file[0]):
            data = attach_labels(data, *file, encoding=source.encoding)
    return data


@contextmanager
def blaming(path: str | Path) -> Iterator[None]:
    """Name the file in every error, including whatever a library raises on a damaged one."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror or error}.") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not what its name says: {error}") from error


def _read_input(source: Source) -> Dataset:
    arrays: dict | None
    if source.path in BUILT_IN:
        arrays = _built_in(source.path)
    else:
        path = Path(source.path)
        if not path.exists():
            raise ValueError(f"there is no such file. Give a file, or one of {', '.join(BUILT_IN)}.")
        if path.is_file() and path.stat().st_size == 0:
            raise ValueError("the file is empty.")
        arrays = load_arrays(path) if path.suffix.lower() in ARRAY_SUFFIXES else None
    if arrays is not None and not _is_one_record_array(arrays):
        return from_arrays(arrays, source)

    from torch_tsne.cli.reading.columns import from_table
    from torch_tsne.cli.reading.tables import load_table, table_of_records

    return from_table(load_table(source) if arrays is None else table_of_records(*arrays.values()), source)


def _is_one_record_array(arrays: dict) -> bool:
    first = next(iter(arrays.values()), None)
    return len(arrays) == 1 and isinstance(first, np.ndarray) and first.dtype.names is not None


def _built_in(name: str) -> dict:
    from sklearn import datasets

    bunch = getattr(datasets, f"load_{name}")()
    return {"data": bunch.data, "label": bunch.target_names[bunch.target]}
