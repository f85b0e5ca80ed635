"""Arrays and the page's data as text that is safe inside an HTML file; assets/data.js reads it back."""

import base64
import gzip
import json
from typing import Any

import numpy as np

MAX_PLAIN_CHARACTERS = 1_000_000  # more JSON than this is compressed
MAX_ROUNDING = 1e-6  # of the range of an axis or of dates: what storing it in float32 may cost


def as_base64(content: bytes) -> str:
    """Return bytes as text."""
    return base64.b64encode(content).decode("ascii")


def encode_array(values: np.ndarray, dtype: str) -> dict[str, str]:
    """Return an array, flattened, as little-endian numbers of a type such as "f4"."""
    return {"dtype": dtype, "base64": as_base64(values.astype(f"<{dtype}").tobytes())}


def decode_array(encoded: dict[str, str]) -> np.ndarray:
    """Return what `encode_array` was given, flattened."""
    return np.frombuffer(base64.b64decode(encoded["base64"]), f"<{encoded['dtype']}")


def encode_counts(values: np.ndarray) -> dict[str, str]:
    """Return whole numbers from 0 up in the narrowest type that holds them."""
    return encode_array(values, f"u{np.min_scalar_type(int(values.max(initial=0))).itemsize}")


def encode_floats(values: np.ndarray, tolerance: float = 0.0) -> dict[str, str]:
    """Return numbers in float32 if that changes none by more than the tolerance, and otherwise in float64."""
    with np.errstate(over="ignore"):
        narrow = np.allclose(values.astype(np.float32), values, rtol=0, atol=tolerance, equal_nan=True)
    return encode_array(values, "f4" if narrow else "f8")


def encode_coordinates(points: np.ndarray) -> list[dict[str, str]]:
    """Return an embedding axis by axis."""
    return [encode_floats(axis, MAX_ROUNDING * (np.nanmax(axis) - np.nanmin(axis))) for axis in points.T]


def _encoded(values: np.ndarray) -> Any:
    if values.dtype.kind == "U":
        return values.tolist()
    return encode_floats(values) if values.dtype.kind == "f" else encode_counts(values)


def data_element(data: dict[str, Any]) -> str:
    """Return the element that carries the data. It holds no "<", so no text of the user's can end it."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False, default=_encoded)
    if len(text) <= MAX_PLAIN_CHARACTERS:
        kind, text = "json", text.replace("<", "\\u003c")
    else:
        kind, text = "gzip", as_base64(gzip.compress(text.encode("ascii"), compresslevel=4, mtime=0))
    return f'<script id="data" type="application/{kind}">{text}</script>'
