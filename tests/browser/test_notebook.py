"""Two widgets in a real JupyterLab, which the test starts on this machine's loopback address."""

import json
import os
import re
import secrets
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.browser.reader import BLUE, GREEN, ORANGE, Reader

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 240  # seconds
CELLS = [
    """from torch_tsne import plot
corners, seen = [[0, 0], [2, 0], [1, 1.5]], []
first, second = (plot.explore(corners, list("abc"), ids=[f"{name}{i}" for i in range(3)]) for name in ("x", "<b>"))
first.observe(lambda change: seen.append(change.new.tolist()), "selection")
second.selection = [1]
first""",
    "second",
    "print('lassoed', first.selection.tolist(), second.selection.tolist(), seen)",
    "first.selection = [0, 1]",
    "print('cleared', first.selection.tolist(), second.selection.tolist(), seen)",
]


@pytest.fixture
def notebook_url(tmp_path):
    cells = [
        {"cell_type": "code", "source": source, "metadata": {}, "outputs": [], "execution_count": None}
        for source in CELLS
    ]
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = {"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 4}
    (tmp_path / "maps.ipynb").write_text(json.dumps(notebook))
    own = {f"JUPYTER_{name}_DIR": str(tmp_path / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    own |= {"IPYTHONDIR": str(tmp_path), "JUPYTER_TOKEN": secrets.token_hex(), "PYTHONPATH": str(ROOT)}
    offline = [
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        "--ip=127.0.0.1",
        "--port=0",
        "--no-browser",
        "--allow-root",
    ]
    with subprocess.Popen([*command, *offline], cwd=tmp_path, env=os.environ | own) as server:
        try:
            deadline = time.monotonic() + PATIENCE
            while not list(tmp_path.glob("RUNTIME/jpserver-*-open.html")):
                assert server.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.2)
            info = json.loads(next(tmp_path.glob("RUNTIME/jpserver-*.json")).read_text())
            yield f"{info['url']}doc/tree/maps.ipynb?token={info['token']}"
        finally:
            server.terminate()


def test_two_widgets_share_their_own_selections_with_python(notebook_url, browser):
    window, faults = browser.new_page(viewport={"width": 1100, "height": 2000}), []
    window.set_default_timeout(PATIENCE * 1000)
    window.on("pageerror", lambda error: faults.append(error.stack))
    window.goto(notebook_url)
    window.wait_for_selector('.jp-Notebook-ExecutionIndicator[data-status="idle"]')

    def run(index):
        cell = window.locator(".jp-CodeCell").nth(index)
        cell.locator(".cm-content").click()
        for _ in range(PATIENCE // 5):  # JupyterLab ignores the keys while it is still starting
            window.keyboard.press("Control+Enter")
            with suppress(AssertionError):
                expect(cell.locator(".jp-InputPrompt")).to_have_text(re.compile(r"[*\d]"), timeout=5000)
                break
        return cell

    def output(index):  # JupyterLab adds the element before its text
        return expect(run(index).locator(".jp-OutputArea-output"))

    def widget(index):
        shown = run(index).locator(".jp-OutputArea-output :is(iframe, pre)").first.element_handle()
        assert shown.content_frame(), shown.inner_text()
        return Reader(window, shown.content_frame())

    first, second = widget(0), widget(1)
    expect(second["#members .name"]).to_have_text(["<b>1"], timeout=PATIENCE * 1000)
    assert first.texts("#selection") == []

    first.lasso_around(*first.spots(GREEN)[0])
    output(2).to_have_text("lassoed [2] [1] [[2]]", timeout=PATIENCE * 1000)

    run(3)
    expect(first["#members .name"]).to_have_text(["x0", "x1"], timeout=PATIENCE * 1000)
    first.wait()
    lit = [[bool(spots) for spots in page.spots(BLUE, ORANGE, GREEN)] for page in (first, second)]
    assert lit == [[True, True, False], [False, True, False]]

    second.click("#selection .close")
    output(4).to_have_text("cleared [0, 1] [] [[2], [0, 1]]", timeout=PATIENCE * 1000)
    assert (faults, window.evaluate("typeof Plotly")) == ([], "undefined")
    window.close()
