"""The `torch-tsne` command. Nothing heavy is imported until a command runs."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

__all__ = ["main"]

_EXTRA_MODULES = ("click", "charset_normalizer", "matplotlib", "openpyxl", "plotly", "pyarrow", "safetensors")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    arguments : sequence of str, optional
        What follows ``torch-tsne``; by default, the process's own arguments.

    Returns
    -------
    int
        The exit code: 0 for success, 1 for an error, 2 for a wrong flag, 130 after Ctrl-C.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a column's name may not fit the console
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(arguments)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        if package in _EXTRA_MODULES:
            return _fail(f'{package} is missing. In the project\'s folder, run: pip install ".[cli]"')
        return _fail(str(error))
    except MemoryError as error:
        return _fail(str(error) or "Out of memory.")
    except (ValueError, OSError, RuntimeError) as error:
        return _fail(str(error) or type(error).__name__)
    except Exception as error:
        return _fail(f"Unexpected {type(error).__name__}: {error}")


def _run(arguments: Sequence[str] | None) -> int:
    import click

    from torch_tsne.cli.commands import torch_tsne

    try:
        return torch_tsne.main(arguments, prog_name="torch-tsne", standalone_mode=False) or 0
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "torch-tsne"
        return _fail(f"{error.format_message()} See '{command} --help'.", 2)
    except click.Abort:
        raise KeyboardInterrupt from None


def _fail(message: str, code: int = 1) -> int:
    print("Error:", *message.split(), file=sys.stderr)
    return code


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print("Warning:", *str(message).split(), file=sys.stderr)
