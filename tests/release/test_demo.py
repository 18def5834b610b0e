import re

import numpy as np
from click.testing import CliRunner
from matplotlib.image import imread

from localizer.radio.sounder import Sounder
from rmstore.commands import main


def test_the_demo_beats_correlation_and_logs_its_fixes(store, tmp_path):
    result = CliRunner().invoke(main, ["demo", "--plot", str(tmp_path / "fixes.png")])
    assert result.exit_code == 0, result.output
    rows = re.findall(r"^([\w-]+)" + r" +([\d.]+)" * 4 + "$", result.stdout, re.MULTILINE)
    median_m, p90_m, coverage = ({row[0]: float(row[n]) for row in rows} for n in (1, 2, 3))
    assert p90_m["likelihood"] < p90_m["palm"] < 0.5 * p90_m["correlation"]
    assert median_m["likelihood"] < 1 <= median_m["clocked-correlation"]
    assert 0.85 <= coverage["palm"] <= 0.98
    assert 0.85 <= coverage["likelihood"] <= 0.98
    assert store.sql("SELECT count(error_m) FROM fixes").rows == [(800,)]
    steps = ("Drew the fixes", "\nlikelihood ", "Training PALM", "\npalm ")
    assert sorted(steps, key=result.output.index) == list(steps)
    unaligned = store.simulate("demo", Sounder(first_arrival_aligned=False), count=2)
    unaligned.trigger_s[1] = np.nan
    for method in ("likelihood", "palm"):
        assert np.isfinite(store.locate("demo", unaligned, method=method).fixes.radius_m).all()
    assert store.localizer("demo").choose(Sounder()).method == "likelihood"
    red, _, blue, _ = imread(tmp_path / "fixes.png").transpose(2, 0, 1)
    assert (blue - red > 0.1).mean() > 0.005, "the circles are not in the picture"
