"""HDF5, and the layouts that AnnData and 10x Genomics give it."""

import re
from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.files import naturally
from torch_tsne.cli.reading.formats.arrays import Stored, as_matrix, choose, table_of_arrays, to_numpy
from torch_tsne.cli.reading.formats.cell_ranger import table_of_cells
from torch_tsne.cli.reading.names import INDEX, last_part
from torch_tsne.cli.reading.table import Source, Table, cell_text, column_text

_CSR_PARTS = ("data", "indices", "indptr")
_ANNDATA_MATRIX = re.compile("X$|obsm/|layers/|obsp/|raw/X")


def load_hdf5(content: Content, source: Source) -> Table:
    """Read the array that --key names, or the only likely one, with the values that belong to its samples."""
    with h5py.File(content.handle(), "r") as file:
        if "col_attrs" in file and "matrix" in file:
            raise ValueError("this is a Loom file, whose rows are genes. Convert it to .h5ad.")
        if _is_anndata(file):
            return _anndata(file, source)
        if any("pandas_type" in node.attrs for node in _nodes(file).values()):
            raise ValueError("pandas wrote this file with to_hdf, which pickles text. Use to_parquet.")
        arrays = _arrays(file)
        if {"matrix/barcodes", "matrix/features/name", "matrix/features/feature_type"} <= set(arrays):
            features = (column_text(_values(file["matrix/features"][n])) for n in ("name", "feature_type"))
            barcodes = {"barcodes": _values(file["matrix/barcodes"])}
            return table_of_cells(arrays["matrix"], barcodes, list(zip(*features, strict=True)), source)
        if len({name.rpartition("/")[0] for name in arrays}) == 1:  # a group that holds all says nothing
            arrays = {last_part(name): array for name, array in arrays.items()}
        return table_of_arrays(arrays, source)


def hdf5_arrays(content: Content) -> dict[str, Any]:
    """Return the arrays by their paths, or AnnData's `obs` columns. The file is open as long as they live."""
    file = h5py.File(content.handle(), "r")
    return _frame_columns(file["obs"]) if _is_anndata(file) else _arrays(file)


def _nodes(file: h5py.File) -> dict[str, Any]:
    """Return the groups and datasets of this file alone: links to other files are not followed."""
    nodes: dict[str, Any] = {}
    file.visititems(nodes.__setitem__)
    return {name: nodes[name] for name in naturally(nodes)}


def _attribute(node: Any, name: str) -> str:
    return cell_text(node.attrs.get(name))


def _arrays(file: h5py.File) -> dict[str, Any]:
    nodes = {"": file, **_nodes(file)}
    groups = {name: node for name, node in nodes.items() if isinstance(node, h5py.Group)}
    sparse = {name: group for name, group in groups.items() if all(part in group for part in _CSR_PARTS)}
    arrays = {name or "data": _stored_sparse(group) for name, group in sparse.items()}
    for name, node in nodes.items():
        parent, _, last = name.rpartition("/")
        is_part = parent in sparse and last in (*_CSR_PARTS, "shape")
        if isinstance(node, h5py.Dataset) and node.shape is not None and not is_part:
            arrays[name] = _stored(node)
    return arrays


def _stored(dataset: h5py.Dataset) -> Stored:
    """Rows that are each an array of their own length count as a matrix, as wide as the first."""
    item = h5py.check_vlen_dtype(dataset.dtype)
    if item not in (None, str, bytes) and dataset.ndim == 1 and len(dataset):
        return Stored((len(dataset), len(dataset[0])), np.dtype(item), partial(_stack_rows, dataset))
    return Stored((*dataset.shape, *dataset.dtype.shape), dataset.dtype.base, lambda: dataset[()])


def _stack_rows(dataset: h5py.Dataset) -> np.ndarray:
    rows = dataset[()]
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ValueError(f"row {i} of {dataset.name} has {len(row)} values, and row 0 {len(rows[0])}.")
    return np.stack(rows)


def _values(dataset: h5py.Dataset) -> np.ndarray:
    return to_numpy(_stored(dataset))


def _stored_sparse(group: h5py.Group) -> Stored:
    given = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if given is None and "shape" not in group:
        raise ValueError(f"the sparse matrix {group.name} does not say its shape. Save it with save_npz.")
    rows, columns = map(int, _values(group["shape"]) if given is None else given)
    layout = _attribute(group, "encoding-type") or _attribute(group, "h5sparse_format")
    if "barcodes" in group:  # 10x Genomics stores genes by cells, compressed by cell
        rows, columns, layout = columns, rows, "csr"
    by_column = layout.startswith("csc") if layout else len(group["indptr"]) != rows + 1

    def load() -> Any:
        reserve(2 * sum(group[part].nbytes for part in _CSR_PARTS), f"the sparse matrix {group.name}")
        data, indices, starts = (group[part][()] for part in _CSR_PARTS)
        data = data.astype(np.float32) if data.dtype == np.float16 else data
        kind = scipy.sparse.csc_matrix if by_column else scipy.sparse.csr_matrix
        return kind((data, indices, starts), (rows, columns))

    return Stored((rows, columns), group["data"].dtype, load, is_sparse=True)


def _is_anndata(file: h5py.File) -> bool:
    return _attribute(file, "encoding-type") == "anndata" or ("obs" in file and "var" in file)


def _anndata(file: h5py.File, source: Source) -> Table:
    """Take X, or the entry of obsm, layers or obsp that --key names, and carry obs."""
    matrices = {name: a for name, a in _arrays(file).items() if _ANNDATA_MATRIX.match(name) and a.ndim > 1}
    for name, node in _nodes(file).items():
        if name.startswith("obsm/") and _attribute(node, "encoding-type") == "dataframe":
            matrices[name] = _stored_frame(node)
    key = choose(matrices, source.key or ("X" if "X" in matrices else None))
    X = as_matrix(matrices.pop(key), source.flatten)
    columns = _frame_columns(file["obs"])
    for name, cells in columns.items():
        if len(cells) != X.shape[0]:
            raise ValueError(f"obs[{name!r}] has {len(cells):,} values, and {key} has {X.shape[0]:,} rows.")
    has_genes = key.split("/")[0] in ("X", "layers") and "var" in file
    genes = next(iter(_frame_columns(file["var"]).values()), ()) if has_genes else ()
    names, id_name = column_text(genes) if len(genes) == X.shape[1] else (), next(iter(columns), None)
    unused = () if source.key else tuple(f"{name} {array.shape}" for name, array in matrices.items())
    return Table.of_matrix(X, columns, names, id_name=id_name, origin=f" in {key!r}", unused=unused)


def _stored_frame(group: h5py.Group) -> Stored:
    shape = len(_frame_column(group[_attribute(group, "_index")])), len(group.attrs["column-order"])
    return Stored(shape, np.dtype(float), lambda: np.column_stack([*_frame_columns(group).values()][1:]))


def _frame_columns(frame: Any) -> dict[str, np.ndarray]:
    """Return the index and then the columns of one of AnnData's data frames."""
    if isinstance(frame, h5py.Dataset):  # before AnnData 0.7, with the categories kept apart
        records, notes = _values(frame), frame.file.get("uns", {})
        keys = {name: f"{name}_categories" for name in records.dtype.names or ()}
        return {n: _decode(records[n], notes[key]) if key in notes else records[n] for n, key in keys.items()}
    index = _attribute(frame, "_index") or "_index"
    names = [index, *map(cell_text, frame.attrs.get("column-order", frame.keys()))]
    return {INDEX if n == "_index" else n: _frame_column(frame[n]) for n in names if n in frame}


def _frame_column(node: Any) -> np.ndarray:
    if isinstance(node, h5py.Dataset):
        categories = node.attrs.get("categories")  # a reference, in AnnData 0.7
        return _values(node) if categories is None else _decode(_values(node), node.file[categories])
    if "codes" in node:
        return _decode(_values(node["codes"]), node["categories"])
    text = column_text(_values(node["values"]))
    return np.where(_values(node["mask"]), "", text) if "mask" in node else text


def _decode(codes: np.ndarray, categories: Any) -> np.ndarray:
    """The code -1 stands for a missing value."""
    return np.append(column_text(_frame_column(categories)), np.array([""], dtype=object))[codes]
