"""From the names of inputs to a `Dataset`: each file becomes a table, and its columns get their roles."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.columns import from_table, transposed
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.files import STDIN, find_files, split_file
from torch_tsne.cli.reading.formats import load_table
from torch_tsne.cli.reading.formats.arrays import table_of_arrays
from torch_tsne.cli.reading.images import attach_images
from torch_tsne.cli.reading.names import BUILT_IN, counted
from torch_tsne.cli.reading.shards import join_shards, with_partitions
from torch_tsne.cli.reading.suspects import warn_of_odd_features
from torch_tsne.cli.reading.table import Dataset, NoRowsError, Source, Table
from torch_tsne.utils.warnings import warn


def read(source: Source) -> Dataset:
    """Read the input, its labels and its images. Missing and infinite values are left in place."""
    table = _load(source)
    if source.transpose:  # these flags meant the file's own columns
        source = replace(source, id=None, columns=(), ignore=())
    with _blaming(source.name):
        data = from_table(table, source)
    if not (source.columns or source.model_width or source.are_distances):
        warn_of_odd_features(data, has_labels=source.labels is not None)
    if data.labels is None and source.labels is not None and (file := split_file(source.labels)):
        from torch_tsne.cli.reading.labels import attach_labels

        with _blaming(file[0]):
            data = attach_labels(data, *file, encoding=source.encoding)
    if source.images is not None:
        with _blaming(f"--images {source.images}"):
            data = attach_images(data, source.images, source)
    return data


def _load(source: Source) -> Table:
    inputs = [source.path, *source.more_paths]
    files = find_files(inputs, besides=source.side_files)
    folders = list(filter(os.path.isdir, inputs))
    if len(files) > 1:
        source = replace(source, is_shard=True)
        with _blaming(source.name):
            reserve(2 * sum(map(os.path.getsize, files)), f"joining {len(files):,} files")
    tables: dict[str, Table] = {}
    alike: dict[str, list[Warning | str]] = {}  # warnings that differ only in the shard that they name
    for file in files:
        with _blaming(source.name if file == STDIN else file), warnings.catch_warnings(record=True) as held:
            warnings.simplefilter("ignore")  # a library's notices to programmers
            warnings.simplefilter("always", UserWarning)
            try:
                table = _built_in(source) if file in BUILT_IN else load_table(Content.of(file), source)
                table = transposed(table, source) if source.transpose else table
            except NoRowsError:
                if tables or file != files[-1]:
                    continue
                raise
        for warning in held:
            alike.setdefault(str(warning.message).replace(file, ""), []).append(warning.message)
        for folder in folders:
            table = with_partitions(table, file, folder)
        tables[file] = table
    for first, *others in alike.values():
        more = f" The same holds for {counted(len(others), 'more file')}."
        warn(f"{first}{more if others and len(files) > 1 else ''}")
    return join_shards(tables) if len(files) > 1 else tables[files[0]]


@contextmanager
def _blaming(path: str | Path) -> Iterator[None]:
    """Name the file in every error, including whatever a library raises on a damaged one."""
    try:
        yield
    except ImportError:
        raise
    except MemoryError as error:
        raise MemoryError(f"{path}: {str(error) or 'the memory ran out while it was read.'}") from error
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {str(error.strerror or error).rstrip('.')}.") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not what its name says: {error}") from error


def _built_in(source: Source) -> Table:
    from sklearn import datasets

    bunch = getattr(datasets, f"load_{source.path}")()
    arrays = {"data": bunch.data, "label": bunch.target_names[bunch.target]}
    if source.images is not None and "images" in bunch and not os.path.exists(source.images):
        arrays["images"] = bunch.images
    return table_of_arrays(arrays, source)
