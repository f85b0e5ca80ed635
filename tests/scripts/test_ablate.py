import numpy as np
from sklearn.datasets import make_swiss_roll

from scripts import ablate


def test_switching_off_any_part_changes_the_scores(tmp_path, capsys):
    np.save(tmp_path / "roll.npy", make_swiss_roll(2000, random_state=0)[0])
    ablate.main([str(tmp_path / "roll.npy"), "--seeds", "1"])
    rows = [
        line.partition("r10")[2].partition("seconds")[0] for line in capsys.readouterr().out.splitlines()[1:]
    ]
    assert len(rows) == len(set(rows)) == 10
