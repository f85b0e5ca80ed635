import json

from scripts.benchmarking.command import main


def test_the_benchmark_times_each_kind_of_answer(tmp_path, capsys):
    arguments = [
        "digits",
        "--mode",
        "answers",
        "--samples",
        "140",
        "--set",
        "max_iter=5",
        "--out",
        str(tmp_path),
    ]
    assert main(arguments) == 0
    results = json.loads((tmp_path / "digits-answers.json").read_text())["results"]
    assert [len(each["all_seconds"]) for each in results.values()] == [1, 15, 15, 15, 15]
    assert "transform of 20 samples" in capsys.readouterr().out
