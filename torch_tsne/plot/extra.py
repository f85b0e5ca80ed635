"""The libraries of the `plot` extra, and what to do where one is missing."""

from importlib import import_module
from types import ModuleType


def require(name: str) -> ModuleType:
    """Import a module that the extra brings."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"torch_tsne.plot needs {error.name}. Install the extra 'plot': "
            'pip install ".[plot]" in the folder of torch-tsne.'
        ) from None
