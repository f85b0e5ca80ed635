"""The examples of the README and the manual run, and their links lead somewhere.

A fence under `<!-- needs: NAME ... -->` runs only where each NAME is an installed module or a condition that holds.
Any other example must run. One that is excused has its names and arguments checked, and is reported as skipped.
tests/pipelines runs the recipes that need `pipelines`. Set TORCH_TSNE_TEST_DOWNLOADS=1 to run what fetches a model.
"""

import ast
import builtins
import inspect
import os
import re
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pytest
import torch

import torch_tsne
from tests.samples import assert_good_map
from torch_tsne.cli import main
from torch_tsne.cli.commands import torch_tsne as command_group
from torch_tsne.cli.reading.names import BUILT_IN
from torch_tsne.optimize.schedule import AFTER_SUBSAMPLE, LINKED, TEXTBOOK

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CONDITIONS = {
    "download": os.environ.get("TORCH_TSNE_TEST_DOWNLOADS") == "1",
    "torchrun": False,
    "cuda": torch.cuda.is_available(),
}
OPTIONAL_MODULES = {"lightning"}  # examples use them, and the extra `test` does not install them
SHELLS = ("sh", "bash", "shell", "console")
NOT_CODE = ("", "text", "json", "jsonl", "csv", "toml", "yaml", "bibtex")
FENCE = re.compile(
    r"^(?: *<!-- needs: (?P<needs>.*?) -->\n)?(?P<indent> *)```(?P<language>\w*)\n(?P<code>(?:.*\n)*?) *```$",
    re.M,
)


class Example(NamedTuple):
    line: int
    code: str
    missing: list[str]  # what it needs and this machine lacks


def is_met(need):
    if need in CONDITIONS:
        return CONDITIONS[need]
    if find_spec(need) is None and need not in OPTIONAL_MODULES:
        raise LookupError(
            f"`needs: {need}` names no condition, installed module or entry of OPTIONAL_MODULES."
        )
    return find_spec(need) is not None


def fences(page, *languages):
    """Yield an Example for each fence in one of the languages."""
    text = page.read_text(encoding="utf-8")
    for fence in FENCE.finditer(text):
        if fence["language"] in languages:
            code = re.sub(rf"(?m)^{fence['indent']}", "", fence["code"])
            if (page.name, fence["needs"]) == ("pipelines.md", "pipelines"):
                continue
            missing = [need for need in re.findall(r"[^\s,]+", fence["needs"] or "") if not is_met(need)]
            yield Example(text.count("\n", 0, fence.start("code")) + 1, code, missing)


def compiled(page, example):
    """Return the example's code, with the page's line numbers."""
    return compile("\n" * (example.line - 1) + example.code, page, "exec")


def run_python(page):
    namespace = {"__name__": "__main__"}
    for example in fences(page, "python"):
        if not example.missing:
            exec(compiled(page, example), namespace)


def mistakes(page, example):
    """Yield what would stop an example anywhere: a name that is not defined, or an argument that we do not take."""
    so_far = [each.code for each in fences(page, "python") if each.line <= example.line]
    known, ours = set(vars(builtins)), {}
    for node in ast.walk(ast.parse("\n".join(so_far))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "torch_tsne":
            exec(ast.unparse(node), ours)
        if isinstance(node, ast.alias):
            known.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            known.add(node.id)
        elif isinstance(node, (ast.FunctionDef, ast.ClassDef, ast.arg)):
            known.add(node.arg if isinstance(node, ast.arg) else node.name)
    for node in ast.walk(ast.parse(example.code)):
        if isinstance(node, ast.Name) and node.id not in known:
            yield node.id
        callee = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        if callee.partition(".")[0] in ours:
            taken = inspect.signature(eval(callee, ours)).parameters
            if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
                yield from (each.arg for each in node.keywords if each.arg and each.arg not in taken)


def commands(page):
    """Yield the arguments of each `torch-tsne` line, and why it is not run, if it is not."""
    for example in fences(page, *SHELLS):
        for line in re.findall(
            r"(?m)^(?:\$ )?(?:scripts/run )?torch-tsne ([^|>&;\n]*)", example.code.replace("\\\n", " ")
        ):
            arguments = shlex.split(line, comments=True)
            yield arguments, example.missing or ([] if is_quick(arguments) else ["files or time"])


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


@pages(lambda page: any(not example.missing for example in fences(page, "python")))
@pytest.mark.usefixtures("empty_folder")
def test_the_python_of_a_page_runs_from_top_to_bottom(page):
    run_python(page)


@pytest.mark.parametrize("code", ["import an_absent_package", "open('absent.csv')", "print(undefined)"])
def test_an_example_that_cannot_run_is_a_failure(code, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```python\n{code}\n```\n")
    with pytest.raises((ImportError, OSError, NameError)):
        run_python(page)


def test_an_excuse_does_not_cover_a_wrong_name_or_argument(tmp_path):
    page = tmp_path / "page.md"
    code = "from torch_tsne import TorchTSNE\nTorchTSNE(perplexity=5, gpu=True).fit(X)"
    page.write_text(f"<!-- needs: torchrun -->\n```python\n{code}\n```\n")
    assert set(mistakes(page, *fences(page, "python"))) == {"X", "gpu"}


@pytest.mark.parametrize(
    ("page", "example"),
    [
        pytest.param(page, example, id=f"{page.name}:{example.line}")
        for page in PAGES
        for example in fences(page, "python")
        if example.missing
    ],
)
def test_python_that_is_excused_here_has_real_names_and_arguments(page, example):
    assert list(mistakes(page, example)) == []
    pytest.skip(f"{page.name}:{example.line} was not run: it needs {', '.join(example.missing)}.")


@pages(lambda page: True)
def test_no_example_escapes_by_a_misspelt_fence_or_comment(page):
    found = list(FENCE.finditer(page.read_text(encoding="utf-8")))
    assert {fence["language"] for fence in found} <= {"python", *SHELLS, *NOT_CODE}
    assert re.findall(r"(?im)^ *(?:```|<!--\W*need).*", prose(page)) == []


def test_a_misspelt_need_is_an_error_and_an_unmet_one_is_named(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- needs: numpy torchrun -->\n```python\n1 / 0\n```\n")
    assert list(fences(page, "python")) == [(3, "1 / 0\n", ["torchrun"])]
    page.write_text("<!-- needs: torchrun lightening -->\n```python\n1 / 0\n```\n")
    with pytest.raises(LookupError, match="lightening"):
        list(fences(page, "python"))


@pages(lambda page: any(commands(page)))
@pytest.mark.usefixtures("empty_folder")
def test_the_commands_of_a_page_have_real_flags_and_the_quick_ones_run(page):
    for arguments, missing in commands(page):
        command = command_group if arguments[0].startswith("-") else command_group.commands[arguments[0]]
        known = {"--help", *(flag for each in command.params for flag in (*each.opts, *each.secondary_opts))}
        assert {each.partition("=")[0] for each in arguments if each.startswith("--")} <= known, arguments
        if not missing:
            assert main(arguments) == 0, arguments


@pages(lambda page: any(missing for _, missing in commands(page)))
def test_commands_that_are_not_run_are_reported(page):
    reasons = [", ".join(missing) for _, missing in commands(page) if missing]
    pytest.skip(
        f"Of {len(reasons)} commands in {page.name}, only the flags were checked: they need "
        f"{'; '.join(sorted(set(reasons)))}."
    )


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


@pages(lambda page: True)
def test_the_files_that_a_page_names_exist(page):
    text = page.read_text(encoding="utf-8")
    named = re.findall(r"(?<![\w/.-])(?:scripts|tests|docker|torch_tsne)/[\w/.-]*\w", text)
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_the_reference_gives_every_parameter_with_its_default_and_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8").replace('"', "'")
    defaults = [f"`{name}={value!r}`" for name, value in torch_tsne.TorchTSNE().get_params().items()]
    names = [
        f"`{name}"
        for name in (*torch_tsne.__all__, *torch_tsne.quality.__all__, *torch_tsne.inspection.__all__)
    ]
    assert [each for each in defaults + names if each not in text] == []


def test_the_manual_states_the_schedule_that_a_fit_follows():
    table = prose(ROOT / "docs/development/schedule.md")
    stated = [tuple(map(int, row)) for row in re.findall(r"\| (\d+)%? " * 3, table)]
    actual = [
        (each.steps, each.steps_per_decade, *(round(100 * share) for share in shares))
        for each in (LINKED, AFTER_SUBSAMPLE, TEXTBOOK)
        for shares in [(each.early_share, each.easing_share, each.expansion_share)]
    ]
    assert stated == list(zip(*actual, strict=True))


def test_each_setting_that_stands_in_for_one_of_umaps_gives_a_good_map(blobs):
    rows = [
        line.split(" | ")[1] for line in prose(ROOT / "docs/umap.md").splitlines() if line.startswith("| `")
    ]
    settings = [each for row in rows for each in re.findall(r"`(\w+=[^`]+)`", row)]
    assert len(settings) > 8
    for setting in settings:
        assert_good_map(
            eval(f"torch_tsne.TorchTSNE({setting}, random_state=0)").fit_transform(*blobs), blobs[1]
        )
