import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import pytest

from support.evaluating import evaluate, saved

MARKUP = "</script><img src=x>$&"
NOTING, RAISING = (f"support.own_policies:{name}={MARKUP}" for name in ("Noting,note", "Raising,message"))
QUIET_BROWSER = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    instances = ["--tests", "0,2", "--levels", "0-1", "--replay", "0/0", "--replay", "2/1"]
    assert evaluate("cpr", "shortest-path", NOTING, RAISING, *instances, "--out", out) == 1
    return out


@pytest.fixture(scope="module")
def seen(folder):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    listener = "<script>var errors = []; addEventListener('error', (event) => errors.push(event.message))</script>"
    driver = Path(__file__).with_name("report_driver.js").read_text()
    page = (folder / "report.html").read_text(encoding="utf-8").replace("<body>", f"<body>{listener}")
    (folder / "driven.html").write_text(page.replace("</body>", f"<script>{driver}</script></body>"), encoding="utf-8")
    command = [browser, *QUIET_BROWSER, f"--user-data-dir={folder / 'profile'}", "--virtual-time-budget=10000"]
    command += ["--dump-dom", (folder / "driven.html").as_uri()]
    found = json.loads(
        unquote(subprocess.run(command, capture_output=True, text=True, timeout=300).stdout.split("SEEN")[1])
    )
    assert found["errors"] == []
    return found


def test_the_page_needs_nothing_else(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"<(link|img|iframe)|\b(src|href)=\"(?!#)|@import|url\((?!#)", page)


def test_play_pause_and_the_slider(seen):
    assert seen["playing"] == ["Pause", 40]
    assert seen["paused"] == ["Play", seen["playing"][1]]
    assert seen["moved"] and seen["rewound"]


def test_a_click_on_a_train_draws_its_diagram(seen):
    assert "cells along the way of train 3" in seen["diagram"]
    assert seen["line"] > 300


def test_replays_end_as_their_episodes_were_scored(folder, seen):
    rows = [row for row in saved(folder)["episodes"] if row["instance"][-3:] in ("0/0", "2/1") and not row["error"]]
    assert len(rows) == len(seen["endings"]) == 7
    assert any(row["deadlocked"] for row in rows)
    for row in rows:
        ending = seen["endings"][f"{row['instance']} {row['policy']}"]
        for name in ("arrived", "deadlocked"):
            assert int(re.search(rf"(\d+) {name}", ending)[1]) == round(row[name] * row["trains"])


def test_every_figure_saves_as_svg(seen):
    assert set(seen["saved"]) == {
        f"{name}.svg" for name in ("means", "differences", "losses", "trains", "map", "diagram")
    }
    for text in seen["saved"].values():
        assert ElementTree.fromstring(text).tag == "{http://www.w3.org/2000/svg}svg"


def test_users_text_stays_text_and_failures_show(seen):
    assert seen["injected"] == 0
    assert f"2 of 4: failed: RuntimeError: {MARKUP}" in seen["text"]
