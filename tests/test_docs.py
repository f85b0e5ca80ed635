"""The examples of the README and the manual run, and their links lead somewhere.

A fence under `<!-- needs: NAME ... -->` runs only where each NAME is an installed module or a condition that holds.
"""

import re
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

import pytest
import torch

from torch_tsne.cli import main
from torch_tsne.cli.commands import torch_tsne as command_group
from torch_tsne.cli.reading.names import BUILT_IN

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CONDITIONS = {"download": False, "torchrun": False, "cuda": torch.cuda.is_available()}
FENCE = re.compile(
    r"^(?: *<!-- needs: (?P<needs>.*?) -->\n)?(?P<indent> *)```(?P<language>\w*)\n(?P<code>(?:.*\n)*?) *```$",
    re.M,
)


def fences(page, *languages):
    """Yield each fence's code, padded so that its lines count as the page's do, and whether it can run here."""
    text = page.read_text(encoding="utf-8")
    for fence in FENCE.finditer(text):
        if fence["language"] in languages:
            code = re.sub(rf"(?m)^{fence['indent']}", "", fence["code"])
            needs = re.findall(r"[\w.]+", fence["needs"] or "")
            can_run = all(CONDITIONS[name] if name in CONDITIONS else find_spec(name) for name in needs)
            yield "\n" * text.count("\n", 0, fence.start("code")) + code, can_run


def commands(page):
    """Yield the arguments of each `torch-tsne` line, and whether its fence can run here."""
    for code, can_run in fences(page, "sh", "bash", "shell", "console"):
        for line in re.findall(
            r"(?m)^(?:\$ )?(?:scripts/run )?torch-tsne ([^|>&;\n]*)", code.replace("\\\n", " ")
        ):
            yield shlex.split(line, comments=True), can_run


def is_quick(arguments):
    """The digits are the one built-in set that takes more than a moment to map several times or to animate."""
    if len(arguments) < 2 or arguments[1] not in BUILT_IN or any("cuda" in each for each in arguments):
        return False
    return arguments[1] != "digits" or (arguments[0] == "embed" and "--animate" not in arguments)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def pages(has):
    return pytest.mark.parametrize("page", [each for each in PAGES if has(each)], ids=lambda each: each.name)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with torch.random.fork_rng():
        yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pages(lambda page: "```python" in page.read_text(encoding="utf-8"))
@pytest.mark.usefixtures("empty_folder")
def test_the_python_of_a_page_runs_from_top_to_bottom(page):
    examples = [(compile(code, page, "exec"), can_run) for code, can_run in fences(page, "python")]
    assert len(examples) == page.read_text(encoding="utf-8").count("```python")
    namespace = {"__name__": "__main__"}
    for example, can_run in examples:
        if can_run:
            exec(example, namespace)


@pages(lambda page: any(commands(page)))
@pytest.mark.usefixtures("empty_folder")
def test_the_commands_of_a_page_have_real_flags_and_the_quick_ones_run(page):
    for arguments, can_run in commands(page):
        command = command_group if arguments[0].startswith("-") else command_group.commands[arguments[0]]
        known = {"--help", *(flag for each in command.params for flag in (*each.opts, *each.secondary_opts))}
        assert {each.partition("=")[0] for each in arguments if each.startswith("--")} <= known, arguments
        if can_run and is_quick(arguments):
            assert main(arguments) == 0, arguments


@pages(lambda page: True)
def test_relative_links_lead_to_files_and_headings(page):
    broken = []
    for match in re.finditer(
        r'(?:\]\(|(?:src|href)=")(?![a-z]+:)([^)"\s]+)', re.sub(r"`[^`]*`", "", prose(page))
    ):
        path, _, anchor = unquote(match[1]).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(match[1])
    assert broken == []
