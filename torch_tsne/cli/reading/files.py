"""From what the user typed to a list of files: folders, patterns and natural order."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from torch_tsne.cli.reading.names import BUILT_IN, counted, listing
from torch_tsne.utils.warnings import warn

STDIN = "-"
FILE = "input_file"  # the column that --labels can ask for when there are several files
FORMATS = {f".{name}": name for name in ("json", "jsonl", "xlsx", "parquet", "npy", "npz", "safetensors")}
FORMATS |= {".ndjson": "jsonl", ".xlsm": "xlsx", ".pq": "parquet", ".pt": "torch", ".pth": "torch"}
FORMATS |= dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat", ".vec"), "text")
FORMATS |= dict.fromkeys((".arrow", ".arrows", ".feather", ".ftr", ".ipc"), "arrow")
FORMATS |= dict.fromkeys((".h5", ".hdf5", ".hdf", ".h5ad"), "hdf5")
_COMPRESSED = (".gz", ".gzip", ".bz2", ".xz", ".lzma", ".zst", ".zstd")
_CELL_RANGER = ("barcodes.tsv", "features.tsv", "genes.tsv", "peaks.bed", "motifs.tsv")
_NOTES = (".txt", ".json")  # beside files of another kind, these describe the data


def without_compression(name: str | Path) -> Path:
    """Return labels.csv for labels.csv.gz."""
    path = Path(name)
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path


def suffix_of(name: str | Path) -> str:
    """Return the suffix that names a file's format, in lower case."""
    return without_compression(name).suffix.lower()


def naturally(names: Iterable[str]) -> list[str]:
    """Sort names so that 2 comes before 10."""

    def key(name: str) -> tuple[list[int | str], str]:
        parts = re.split(r"([0-9]+)", name.casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], name

    return sorted(names, key=key)


def files_in(folder: str) -> list[str]:
    """Return the files in and below a folder, but for hidden ones and markers such as _SUCCESS."""

    def fail(error: OSError) -> None:
        raise error

    found = []
    for parent, folders, names in os.walk(folder, onerror=fail):
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        found += [os.path.join(parent, name) for name in names if not name.startswith((".", "_", "~$"))]
    return naturally(found)


def find_files(inputs: Sequence[str], besides: Iterable[str | Path] = ()) -> list[str]:
    """Return the files that names, folders and patterns mean, in natural order.

    The files in `besides`, such as the labels, do not count as shards of a folder.
    """
    others = {os.path.realpath(path) for path in besides}
    files = []
    for name in inputs:
        if name in (STDIN, *BUILT_IN):
            if len(inputs) > 1:
                raise ValueError(f"{name!r} cannot be joined with other inputs. Give it alone.")
            return [name]
        matches = [name] if os.path.exists(name) else glob.glob(name)  # not every shell expands patterns
        if not matches:
            raise ValueError(f"{name}: there is no such file. To try it out, use {' or '.join(BUILT_IN)}.")
        for match in matches:
            files += _shards(match, others) if os.path.isdir(match) else [match]
    seen: set[str] = set()
    for file in files:
        if (real := os.path.realpath(file)) in seen:
            raise ValueError(f"{file} is given twice, so each of its samples would count twice.")
        seen.add(real)
    ordered = naturally(files)
    if files == list(inputs) and files not in (ordered, sorted(files)):
        warn(f"The files are read in the order of their names: {listing(ordered)}.")
    return ordered


def split_file(text: str) -> tuple[Path, str | None] | None:
    """Return the file and the column in `FILE` or `FILE:COLUMN`, or None if there is no such file."""
    for file, column in (text, None), text.rpartition(":")[::2]:
        if os.path.exists(file) and not os.path.isdir(file):
            return Path(file), column
    return None


def names_beside(matrix: str) -> list[str]:
    """Return the files of barcodes and of features that Cell Ranger writes beside matrix.mtx, or neither."""
    start, found, _ = matrix.rpartition("matrix.mtx")
    paths = [f"{start}{name}{end}" for name in _CELL_RANGER for end in ("", ".gz")]
    pair = [next(filter(os.path.isfile, each), "") for each in (paths[:2], paths[2:])]
    if found and pair[0] and not pair[1]:
        raise ValueError(f"{pair[0]} needs one of {listing(_CELL_RANGER[1:])} beside it.")
    return pair if found and all(pair) else []


def _shards(folder: str, others: set[str]) -> list[str]:
    files = [file for file in files_in(folder) if os.path.realpath(file) not in others]
    if matrices := list(filter(names_beside, files)):
        if len(set(map(os.path.dirname, matrices))) > 1:  # perhaps the same cells, filtered and raw
            raise ValueError(f"Cannot read {folder}: it holds {listing(matrices)}. Name those to use.")
        return matrices
    kinds: dict[str, list[str]] = {}
    for file in files:
        if suffix_of(file) in FORMATS or re.fullmatch(r"part-[-0-9a-z]+|[0-9_]+", Path(file).name):
            kinds.setdefault(suffix_of(file), []).append(file)
    for suffix in _NOTES:
        if len(kinds) > 1:
            kinds.pop(suffix, None)
    if not kinds:
        raise ValueError(f"Cannot read {folder}: the folder holds no file that ends in {', '.join(FORMATS)}.")
    if len(kinds) > 1:
        found = ", ".join(counted(len(names), f"{suffix} file") for suffix, names in kinds.items())
        pattern = os.path.join(folder, f"*{max(kinds, key=lambda suffix: len(kinds[suffix]))}")
        raise ValueError(f"Cannot read {folder}: the folder holds {found}. Name one kind, as in {pattern}")
    (shards,) = kinds.values()
    if skipped := naturally(os.path.relpath(file, folder) for file in set(files) - set(shards)):
        warn(f"Skipped in {folder}, as files of another kind: {listing(skipped)}.")
    return shards
