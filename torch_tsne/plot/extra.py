"""The libraries of the extras, and what to do where one is missing."""

from importlib import import_module
from types import ModuleType


def require(name: str, extra: str = "plot") -> ModuleType:
    """Import a module that an extra brings."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"torch_tsne.plot needs {error.name}. Install the extra '{extra}': "
            f'pip install ".[{extra}]" in the folder of torch-tsne.'
        ) from None
