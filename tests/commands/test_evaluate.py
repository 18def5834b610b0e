import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

from localizer.maps.building import build_map
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder
from rmstore.commands import main
from rmstore.errors import InputError
from rmstore.formats.observations.observation_file import write_observations
from tests.scenes import courtyard, grid

STATION = 'Tür <b>"5%" & {{ 7*7 }}'
REF = f"{STATION}@1"
CHEAP = ["--method", "weighted-knn"]


@pytest.fixture
def store(store):
    store.ingest(courtyard(14, 10), station=STATION)
    return store


def evaluate(*arguments):
    return CliRunner().invoke(main, ["evaluate", *map(str, arguments)], catch_exceptions=False)


def count(store, view):
    return store.sql(f"SELECT count(*) FROM {view}").rows[0][0]


def test_a_fresh_version_is_evaluated_and_only_the_results_are_stored(store):
    printed = json.loads(
        evaluate(REF, *CHEAP, "--snr-db", 10, "--seed", 4, "--format", "json").stdout
    )
    assert [row["method"] for row in printed] == [
        "correlation",
        "weighted-knn",
        "clocked-correlation",
    ]
    found = store.sql("SELECT * FROM analytics.evaluations")
    stored = [dict(zip(found.columns, row, strict=True)) for row in found.rows]
    run = {"station": STATION, "version": 1, "source": "survey", "seed": 4, "map_cells": 70}
    assert len(stored) == len(printed)
    for row in printed:
        assert any((row | run).items() <= one.items() for one in stored)
    assert count(store, "fixes") == count(store, "models") == 0


def test_captures_are_evaluated_and_named(store, tmp_path):
    between = build_map(courtyard(xy_m=grid(6, 5) + 0.4))
    sounder = Sounder.csi(antennas=4, subcarriers=64)
    observed = simulate(between, np.arange(30), sounder, Condition(), np.random.default_rng(0))
    write_observations(tmp_path / "walk.npz", observed)
    result = evaluate(REF, *CHEAP, "--captures", tmp_path / "walk.npz")
    assert "clocked-correlation" in result.stdout
    query = "SELECT DISTINCT source, captures_name, queries, map_cells FROM evaluations"
    assert list(map(tuple, store.sql(query).rows)) == [("captures", "walk.npz", 30, 140)]
    assert "their own" in evaluate(REF, "--captures", tmp_path / "walk.npz", "--snr-db", 3).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([REF, "--method", "music"], "Choose all, or from"),
        ([REF, "--snr-db", 90], "-30 to 70 dB"),
        ([REF, "--report", "no/such/folder.html"], "cannot be written"),
        ([REF, "--captures", "missing.npz"], "missing.npz"),
        ([STATION], "no live version"),
    ],
)
def test_a_refusal_is_one_message_and_stores_nothing(store, arguments, message):
    result = evaluate(*arguments)
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
    assert count(store, "evaluations") == 0


def test_an_alpha_that_is_no_share_is_refused(store):
    result = evaluate(REF, "--alpha", 1)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "0<x<1" in result.stderr
    with pytest.raises(InputError, match="between 0 and 1"):
        store.evaluate(REF, alpha=1)
    assert count(store, "evaluations") == 0


# Run inside the page: what a reader sees after choosing the second condition.
PROBE = """<script>onload = () => {
  document.querySelectorAll("label")[1].click();
  document.body.textContent = JSON.stringify({
    title: document.querySelector("h1").textContent,
    shown: [...document.querySelectorAll(".panel")].map(panel => panel.checkVisibility()),
    drawn: [...document.images].map(image => image.naturalWidth > 0),
    overflows: document.documentElement.scrollWidth > innerWidth,
  }).replace(/[<>&]/g, c => "\\\\u00" + c.charCodeAt(0).toString(16));
}</script>"""


def test_the_report_stands_alone_and_works_in_a_browser(store, tmp_path):
    report = tmp_path / "report.html"
    evaluate(REF, *CHEAP, "--snr-db", 10, "--snr-db", 20, "--alpha", 0.01, "--report", report)
    page = report.read_text(encoding="utf-8")
    assert "unbounded" in page  # 21 calibration scores cannot answer 1 %.
    assert "<script" not in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))

    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    report.write_text(page + PROBE, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=500,900", "--dump-dom"]
    run = subprocess.run([browser, *flags, report.as_uri()], capture_output=True, timeout=120)
    assert json.loads(re.search(rb"<body>(.*)</body>", run.stdout, re.S)[1]) == {
        "title": f"Evaluation of {REF}",
        "shown": [False, True],
        "drawn": [True] * 7,
        "overflows": False,
    }
