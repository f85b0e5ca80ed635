"""Compile the CPU kernels while the image is built, and install the start-up hook that finds them again.

Kernels are compiled by running them, so only the levels of x86-64 that the building machine has can be filled.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

HOOK = "torch_tsne_cpu_target"
COMMANDS = ["compile", "--dimensions", "2,3"], ["doctor"]


def fill() -> None:
    """Compile and check the kernels for each level, and then install the hook."""
    import cpu_target

    levels = cpu_target.supported(cpu_target.cpu_flags())
    for variables in [cpu_target.variables(level) for level in levels] or [{}]:
        for command in COMMANDS:
            subprocess.run(
                [sys.executable, "-m", "torch_tsne", *command], env=os.environ | variables, check=True
            )
    hook = Path(sysconfig.get_path("purelib"), f"{HOOK}.py")
    shutil.copyfile(cpu_target.__file__, hook)
    hook.with_suffix(".levels").write_text("".join(f"{level}\n" for level in levels))
    hook.with_suffix(".pth").write_text(f"import {HOOK}\n")


if __name__ == "__main__":
    fill()
