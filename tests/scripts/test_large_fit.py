import re
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the script reads Linux's counts of memory")


def test_it_writes_a_missing_file_and_reports_its_fit(tmp_path, capsys):
    from scripts import large_fit

    large_fit.main([str(tmp_path / "X.npy"), "--rows", "200", "--columns", "16"])
    assert np.load(tmp_path / "X.npy").shape == (200, 16)
    assert re.search(r"200 x 16, .* GB at the peak, share of P found 1\.000", capsys.readouterr().out)
