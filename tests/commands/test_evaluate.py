import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

from localizer.maps.building import build_map
from localizer.radio.panel import Panel
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder
from rmstore.commands import main
from rmstore.db.schema import migrate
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


def test_a_panel_is_evaluated_for_each_clock_beside_its_bound(store, tmp_path):
    panel = ["--panel", "2x2x2", "--subcarriers", 64, "--snr-db", 25, "--queries", 20]
    result = evaluate(REF, *panel, "--bound-map", tmp_path / "bound.png")
    assert result.stderr.count("Skipped palm") == 1
    assert "25 dB S=1 clock 150 ns" in result.stdout
    assert "bound_m" in result.stdout
    assert (tmp_path / "bound.png").read_bytes().startswith(b"\x89PNG")
    query = "SELECT clock_sigma_s, bound_m, median_m FROM evaluations WHERE method = 'likelihood'"
    round_trip, phone = store.sql(query + " ORDER BY 1").records()
    assert (round_trip["clock_sigma_s"], phone["clock_sigma_s"]) == (10e-9, 150e-9)
    assert 0 < round_trip["bound_m"] < phone["bound_m"] < 1
    assert phone["median_m"] < 1


def test_a_bare_array_of_captures_is_described_by_options(store, tmp_path):
    between = build_map(courtyard(xy_m=grid(6, 5) + 0.4))
    sounder = Sounder.csi(panel=Panel.grid(2, 4), subcarriers=64)
    observed = simulate(
        between, np.arange(30), sounder, Condition(snr_db=25), np.random.default_rng(0)
    )
    np.savez(tmp_path / "walk.npz", H=observed.csi, x_m=observed.x_m, y_m=observed.y_m)
    options = ["--variable", "H", "--subcarrier-spacing-hz", sounder.subcarrier_spacing_hz]
    options += ["--trigger-s", 0, "--set", "clock_sigma_ns=40", "--panel", "2x4"]
    result = evaluate(REF, *CHEAP, "--captures", tmp_path / "walk.npz", *options)
    assert "clock 40 ns" in result.stdout
    (row,) = store.sql("SELECT * FROM evaluations WHERE method = 'clocked-correlation'").records()
    assert len(row["sounder"]["panel"]["position"]) == 8
    assert row["median_m"] < 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--clock-sigma-ns", 50, "--unsynchronized"], "Leave out --clock-sigma-ns"),
        (["--fft-order"], "need --captures or --like"),
    ],
)
def test_options_that_do_not_go_together_are_refused(arguments, message):
    result = evaluate(REF, *arguments)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([REF, "--method", "music"], "Choose all, or from"),
        ([REF, "--snr-db", 90], "-30 to 70 dB"),
        ([REF, "--report", "no/such/folder.html"], "cannot be written"),
        ([REF, "--bound-map", "no/such/folder.png"], "cannot be written"),
        ([REF, "--bound-map", "bound.txt"], "no known ending"),
        ([REF, "--panel", "2x2x2", "--method", "palm"], "not with a 2x2x2"),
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
        "drawn": [True] * 9,
        "overflows": False,
    }


def test_a_downgrade_keeps_the_results_of_the_better_clock(store):
    clocks = ["--clock-sigma-ns", 100, "--clock-sigma-ns", 1]
    printed = json.loads(evaluate(REF, *CHEAP, "--snr-db", 10, *clocks, "--format", "json").stdout)
    with store.database.transaction() as connection:
        migrate(connection, "0001")
        kept_m = connection.exec_driver_sql("SELECT p90_m FROM analytics.evaluations").scalars()
        assert sorted(kept_m) == sorted(x["p90_m"] for x in printed if x["clock_sigma_s"] == 1e-9)
        migrate(connection)
