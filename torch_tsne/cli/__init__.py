"""The `torch-tsne` command. Nothing heavy is imported until a command runs."""

import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

__all__ = ["main"]

_EXTRA_MODULES = ("click", "matplotlib", "openpyxl", "plotly", "pyarrow", "safetensors", "h5py")
_PACKAGES = {"charset_normalizer": "charset-normalizer", "PIL": "pillow"} | {
    name: name for name in _EXTRA_MODULES
}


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
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            from torch_tsne.cli.commands import torch_tsne

            return torch_tsne.main(arguments, prog_name="torch-tsne", standalone_mode=False) or 0
    except (Exception, KeyboardInterrupt) as error:
        if "--debug" in arguments:  # looked for here, so that it holds even if the flags cannot be parsed
            traceback.print_exc()
        message, code = _explain(error)
        print("Error:", *message.split(), file=sys.stderr)
        return code


def _explain(error: BaseException) -> tuple[str, int]:
    """Return one line on an error, and the exit code."""
    click = sys.modules.get("click")
    if isinstance(error, KeyboardInterrupt) or (click and isinstance(error, click.Abort)):
        return "Interrupted.", 130
    if click and isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else "torch-tsne"
        return f"{error.format_message()} See '{command} --help'.", 2
    if isinstance(error, ImportError) and (package := _PACKAGES.get((error.name or "").partition(".")[0])):
        return (
            f"This needs {package}, which is missing. Run: pip install {package}. "
            'Or install all optional packages, from the project\'s folder: pip install ".[cli]"'
        ), 1
    if isinstance(error, MemoryError):
        return str(error).replace("Set pca_components", "Pass --pca 50") or "Out of memory.", 1
    if isinstance(error, ImportError | ValueError | OSError | RuntimeError):
        return str(error) or type(error).__name__, 1
    return f"Unexpected {type(error).__name__}: {error}. Run again with --debug to see where.", 1


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print("Warning:", *str(message).split(), file=sys.stderr)
