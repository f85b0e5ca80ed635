import stat
import subprocess
import sys

import pytest

from torch_tsne.utils import files
from torch_tsne.utils.files import atomic_path


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions and links")
def test_a_private_file_stays_private_and_a_link_to_it_stays_a_link(tmp_path):
    file, link = tmp_path / "model", tmp_path / "latest"
    file.write_text("old")
    file.chmod(0o400)
    link.symlink_to(file)
    with atomic_path(link) as scratch:
        scratch.write_text("new")
    assert (file.read_text(), stat.S_IMODE(file.stat().st_mode), link.is_symlink()) == ("new", 0o400, True)
    assert sorted(tmp_path.iterdir()) == [link, file]


def test_the_next_write_removes_what_a_killed_one_left_and_spares_one_that_is_under_way(tmp_path):
    file, module = tmp_path / "model[1].pt", files.__file__
    killed = (
        f"import os, runpy\nwith runpy.run_path({module!r})['atomic_path']({str(file)!r}) as scratch:\n"
        "    scratch.write_text('half')\n    os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", killed], check=False)
    assert "half" in [each.read_text() for each in tmp_path.iterdir()]
    with atomic_path(file) as slow:
        slow.write_text("slow")
        with atomic_path(file) as quick:
            quick.write_text("quick")
    assert (list(tmp_path.iterdir()), file.read_text()) == ([file], "slow")
