"""Finding each sample's image: in a column of paths or bytes, a folder, or an array file."""

import os
from dataclasses import replace
from itertools import product, starmap
from pathlib import Path

import numpy as np

from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.files import files_in, split_file
from torch_tsne.cli.reading.formats import ARRAY_FORMATS, load_arrays
from torch_tsne.cli.reading.formats.arrays import choose, to_numpy
from torch_tsne.cli.reading.names import INDEX, counted, listing, tidy
from torch_tsne.cli.reading.table import Dataset, Source
from torch_tsne.utils.warnings import warn

_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".avif")


def attach_images(data: Dataset, wanted: str, source: Source) -> Dataset:
    """Give each sample the image that --images means, or None."""
    if data.images is not None:
        are_paths = isinstance(data.images[0], str)
        images = _resolved(data.images, data, source) if are_paths else data.images
    elif os.path.isdir(wanted):
        images = _from_folder(wanted, data)
    elif file := split_file(wanted):
        images = _from_array(*file)
    else:
        offer = f" The columns: {listing(data.carried)}." if data.carried else ""
        raise ValueError(f"there is no such column, folder or file.{offer}")
    if len(images) != (n := len(data.places)):
        raise ValueError(f"there are {counted(len(images), 'image')}, and the input has {n:,} samples.")
    return replace(data, images=images)


def _resolved(paths: np.ndarray, data: Dataset, source: Source) -> np.ndarray:
    """A relative path starts at the table's folder, or else at the current one."""
    found = np.full(len(paths), None, dtype=object)
    for row in np.flatnonzero(paths != "").tolist():
        folder = os.path.dirname(source.path if data.files is None else data.files[row])
        path = os.path.expanduser(paths[row])
        tries = starmap(os.path.join, product((folder, ""), (path, path.replace("\\", "/"))))
        found[row] = next(filter(os.path.isfile, tries), None)
        if found[row] is None:
            raise ValueError(
                f"{paths[row][:200]!r} at {data.place(row)} is not a file, seen from the input's folder or the "
                "current one. Correct it, or leave the cell empty. Web addresses are not fetched."
            )
    return found


def _from_folder(folder: str, data: Dataset) -> np.ndarray:
    """Match the files to the column that names the most of them; with none, take them in natural order."""
    files = [file for file in files_in(folder) if file.lower().endswith(_PICTURES)]
    if not files:
        raise ValueError(f"the folder holds no file that ends in {', '.join(_PICTURES)}.")
    by_name: dict[str, str | None] = {}
    for file in files:
        inside = Path(file).relative_to(folder)
        spellings = Path(file).as_posix(), inside.as_posix(), inside.with_suffix("").as_posix()
        for name in map(tidy, {*spellings, inside.name, inside.stem}):
            by_name[name] = None if name in by_name else file  # a name that two files share says nothing

    def matched(name: str) -> list[str | None]:
        cells = (cell.replace("\\", "/") for cell in data.carried[name])
        return [by_name.get(cell) or by_name.get(cell.rpartition("/")[2]) for cell in cells]

    # Numbers, such as classes or a row's position, match files called 1.png by chance unless they are the ids.
    names = [name for name, cells in data.carried.items() if not all(map(str.isdecimal, cells))]
    if data.id_name is not None and data.id_name != INDEX:
        names.insert(0, data.id_name)
    best = max(map(matched, names), key=lambda paths: len(set(paths) - {None}), default=[])
    n, found = len(data.places), len(best) - best.count(None)
    if not found:
        if len(files) != n:
            raise ValueError(
                f"there are {counted(len(files), 'image')} for {counted(n, 'sample')}, and no column names them. "
                "Name each file after its sample's id, or give --images a column of paths."
            )
        if data.ids is not None and data.id_name != INDEX:
            warn(f"No column names the images in {folder}, so they are taken in order.")
        return np.array(files, dtype=object)
    if found < n:
        first = data.place(best.index(None))
        warn(f"{folder} has no image for {counted(n - found, 'sample')}, the first at {first}.")
    return np.array(best, dtype=object)


def _from_array(path: Path, key: str | None) -> np.ndarray:
    content = Content.of(str(path))
    if content.format not in ARRAY_FORMATS:
        raise ValueError("this is not an array file. Give .npy, .npz, .pt, .safetensors or .h5, or a folder.")
    arrays = load_arrays(content, key)
    stacks = {name: array for name, array in arrays.items() if array.ndim > 2}
    images = arrays[choose(arrays if key else stacks or arrays, key, how="Pass --images FILE:NAME")]
    if images.ndim not in (3, 4):
        raise ValueError(
            f"the array has shape {tuple(images.shape)}, and images need (n_samples, height, width), "
            "with channels first or last if they are in colour."
        )
    return to_numpy(images)
