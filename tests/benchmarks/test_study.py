import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.study import __main__ as command
from benchmarks.study import figures, plan
from benchmarks.study.runner import Study, deviated_trial
from benchmarks.study.window import densest_window
from localizer.errors import InputError
from localizer.evaluation.systems import SYSTEMS
from localizer.maps.building import build_map
from localizer.radio.simulation import Channels
from localizer.radio.sounder import Condition
from tests.scenes import courtyard, grid

MAP = build_map(courtyard(12, 10))


def headings(markdown):
    return re.findall(r"^## (.*)", markdown, re.MULTILINE)


def files(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.glob("work/*/*")}


def test_the_study_resumes_and_redoes_only_what_is_asked(store, tmp_path, monkeypatch):
    store.ingest(MAP.survey(), station="yard")

    def run(*arguments):
        common = ["yard@1", "--folder", str(tmp_path), "--queries", "20", "--only", "delay-profile"]
        result = CliRunner().invoke(command.main, [*common, *arguments], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return files(tmp_path), (tmp_path / "results.md").read_text(encoding="utf-8")

    first, table = run("--only", "correlation")
    assert len(list(tmp_path.glob("study-*.png"))) == 4
    page = Path(__file__).parents[2] / "docs" / "paper-study-tables.md"
    shown = headings(page.read_text(encoding="utf-8"))
    assert shown == [heading for heading in headings(table) if heading in shown] != []
    monkeypatch.setattr(figures, "save_all", lambda *_: None)
    lost = "correlation at 25 MHz.npz"
    (tmp_path / "work" / "correlation" / lost).unlink()
    resumed, same_table = run("--only", "correlation")
    assert [name for name in first if resumed[name] != first[name]] == [lost]
    assert same_table == table
    redone, _ = run("--redo", "delay-profile")
    changed = [name for name in first if name.endswith(".npz") and redone[name] != resumed[name]]
    assert sorted(changed) == sorted(name for name in first if name.startswith("delay-profile"))


def test_the_densest_window_is_found():
    dense_m = grid(6, 4) + np.array([13, 9])
    radio_map = build_map(
        courtyard(xy_m=np.unique(np.vstack([grid(15, 10, 2.0), dense_m]), axis=0))
    )
    np.testing.assert_array_equal(densest_window(radio_map, 6, 4).xy_m, dense_m)
    assert len(densest_window(radio_map, 120, 80)) == len(radio_map)


def test_a_folder_serves_one_map_and_one_seed(tmp_path):
    Study(MAP, tmp_path, 20, 0)
    for other_map, seed in ((MAP, 1), (replace(MAP, boresight_deg=5.0), 0)):
        with pytest.raises(InputError, match="another --folder"):
            Study(other_map, tmp_path, 20, seed)


def test_palm_s_variants_share_one_model_and_each_differs(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "cases_of", lambda _: [plan.NOMINAL])
    study = Study(MAP, tmp_path, 60, 0)
    names = [name for name, system in SYSTEMS.items() if system.model_name == "palm"]
    for name in names:
        study.run(name)
    assert len(list(tmp_path.glob("work/*/*.safetensors"))) == 1
    switches = {
        getattr(SYSTEMS[name].estimator_class(plan.NOMINAL.sounder), "SWITCHES", None)
        for name in names
    }
    assert len(switches) == len(names) == 8
    physics, refined = (study.answers(f"palm-{n}", plan.NOMINAL) for n in ("physics", "refined"))
    assert physics["error_m"].min() == 1 > refined["error_m"].min()
    np.testing.assert_array_equal(physics["rank"][physics["error_m"] == 1], 1)


def test_the_likelihood_method_runs_from_the_model_that_the_folder_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "cases_of", lambda _: [plan.NOMINAL])
    study = Study(MAP, tmp_path, 60, 0)
    study.run("likelihood")
    answers = study.answers("likelihood", plan.NOMINAL)
    assert np.median(answers["error_m"]) < 1
    assert np.isfinite(answers["radius_m"]).all()


def test_deviations_move_what_they_name():
    one_path = Channels(
        xy_m=np.zeros((1, 2)), power=np.ones((1, 1)), delay_s=np.zeros((1, 1)), u=np.zeros((1, 1))
    )

    def observed(deviation, channels=one_path):
        case = replace(plan.CLEAN, condition=Condition(snr_db=40), deviation=deviation)
        return next(deviated_trial(channels, case, 0).batches())

    def peak(maps):
        beam, sample = np.unravel_index(maps.power.argmax(), maps.power.shape[1:])
        return beam, round(maps.delay_s[sample] * 1e9)

    assert peak(observed(None)) == (8, 0)
    assert peak(observed(("delay", 20))) == (8, 20)
    assert observed(("delay", 20)).trigger_s == observed(None).trigger_s
    assert peak(observed(("angle", 30))) == (12, 0)
    twins = Channels(
        xy_m=np.zeros((60, 2)),
        power=np.ones((60, 2)),
        delay_s=np.tile([0, 100e-9], (60, 1)),
        u=np.zeros((60, 2)),
    )
    profile = observed(("intensity", 3), twins).profile
    assert np.std(10 * np.log10(profile[:, 8] / profile[:, 28])) == pytest.approx(
        3 * 2**0.5, rel=0.25
    )
