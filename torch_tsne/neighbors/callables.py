"""Distances from a caller's function, which is given the samples in the form that it can work with."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_tsne.core import Matrix
from torch_tsne.utils.cores import callers_torch_threads
from torch_tsne.utils.tensors import CPU

WRONG_FORM = (TypeError, IndexError, AttributeError, NotImplementedError)


class Form(NamedTuple):
    """How a sample is handed over: as a sparse matrix of one row, or as a vector. A dtype of None is floats."""

    is_sparse: bool
    dtype: np.dtype | None

    def samples(self, matrix: Matrix, rows: slice) -> Any:
        block = matrix.source[rows]
        if self.is_sparse:
            return [block[[row], :] for row in range(block.shape[0])]
        if self.dtype is None:
            return matrix.read(rows, CPU).numpy()
        if _own_dtype(matrix) is not None:
            return np.asarray(block.cpu() if isinstance(block, Tensor) else block).astype(self.dtype)
        return matrix.read(rows, CPU).numpy().astype(self.dtype)


def _own_dtype(matrix: Matrix) -> np.dtype | None:
    """Return the type of a matrix of booleans or integers."""
    name = str(matrix.source.dtype).removeprefix("torch.")
    return None if "float" in name or np.dtype(name).kind == "f" else np.dtype(name)


def _adds_booleans(function: Callable[..., Any], pair: np.ndarray) -> bool:
    """Return whether the function does arithmetic in which True + True is True, where its author expects 2."""
    seen = []

    class Watched(np.ndarray):
        def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
            arrays = [np.asarray(each) if isinstance(each, Watched) else each for each in inputs]
            result = getattr(ufunc, method)(*arrays, **options)
            if ufunc in (np.add, np.matmul) and np.asarray(result).dtype == bool:
                seen.append(ufunc)
            return result

        def __array_function__(self, called: Any, *rest: Any) -> Any:
            if called in (np.dot, np.vdot, np.inner, np.einsum, np.tensordot):
                seen.append(called)
            return super().__array_function__(called, *rest)

        def dot(self, other: Any) -> Any:  # type: ignore[override]
            return np.dot(self, other)

    try:
        function(pair[0].view(Watched), pair[-1].view(Watched))
    except WRONG_FORM:
        return False
    return bool(seen)


def _forms(function: Callable[..., Any], matrix: Matrix, queries: Matrix) -> list[Form]:
    """Return the forms to try, in order.

    Booleans come as they are. Integers come as floats unless the function refuses those, because the difference of
    two unsigned integers wraps around without a word.
    """
    own, floats = _own_dtype(queries), Form(False, None)
    if own == np.dtype(bool) and _whole_dtype(matrix) == own:
        exact = Form(False, own)
        return (
            [floats, exact] if _adds_booleans(function, exact.samples(matrix, slice(2))) else [exact, floats]
        )
    forms = [Form(True, None), floats] if matrix.is_sparse else [floats]
    kinds = [_whole_dtype(each) for each in (matrix, queries)]
    if kinds[0] is not None and kinds[1] is not None:
        forms.append(Form(False, np.result_type(*kinds) if own is None or own.kind == "b" else own))
    return forms


def _whole_dtype(matrix: Matrix) -> np.dtype | None:
    """Return the type of booleans or integers, also if they have become floats, as in a sparse matrix."""
    if (own := _own_dtype(matrix)) is not None:
        return own
    values = matrix.source.data if matrix.is_sparse else matrix.read(slice(None), CPU).numpy()
    if ((values == 0) | (values == 1)).all():
        return np.dtype(bool)
    return np.dtype(np.int64) if (values == values.round()).all() else None


class CallableMeasure:
    """Gives the distances from some rows of the queries to all rows of the matrix."""

    def __init__(
        self, function: Callable[..., Any], options: dict[str, Any], matrix: Matrix, queries: Matrix
    ) -> None:
        self.function, self.matrix, self.queries = partial(function, **options), matrix, queries
        self.forms = _forms(self.function, matrix, queries)
        self.points: Any = None

    def __call__(self, rows: slice) -> np.ndarray:
        try:
            return self._in_form(self.forms[0], rows)
        except WRONG_FORM as error:
            if len(self.forms) == 1:
                raise
            self.forms, self.points = self.forms[1:], None
            try:
                return self(rows)
            except WRONG_FORM:
                raise error from None

    def _in_form(self, form: Form, rows: slice) -> np.ndarray:
        if self.points is None:
            self.points = list(form.samples(self.matrix, slice(None)))
        asking = form.samples(self.queries, rows)
        distances = np.empty((len(asking), len(self.points)))
        with callers_torch_threads():
            for row, sample in zip(distances, asking, strict=True):
                row[:] = np.reshape([self.function(sample, point) for point in self.points], len(row))
        return distances
