import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    # Through the source distribution, so that it too must be whole.
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (path,) = folder.glob("*.whl")
    with zipfile.ZipFile(path) as archive:
        yield archive


def test_the_wheel_holds_two_packages_with_all_their_files(wheel):
    names = set(wheel.namelist())
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {
        "localizer",
        "rmstore",
    }
    for folder, prefix in (("localizer", ""), ("rmstore", ""), ("migrations", "rmstore/")):
        files = [one for one in (ROOT / folder).rglob("*") if one.is_file()]
        expected = {prefix + one.relative_to(ROOT).as_posix() for one in files}
        assert {name for name in expected if "__pycache__" not in name} <= names
    assert {"localizer/py.typed", "rmstore/py.typed", "rmstore/demo/scene.parquet"} <= names
    assert not [name for name in names if "__pycache__" in name]


def test_the_wheel_migrates_and_finds_its_scene_away_from_the_checkout(
    wheel, empty_database_url, tmp_path
):
    wheel.extractall(tmp_path / "site")
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "site"),
        "RMSTORE_DATABASE_URL": empty_database_url,
    }

    def python(*words):
        command = [sys.executable, *words]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert python("-c", "import rmstore; print(rmstore.__file__)").startswith(str(tmp_path))
    python("-m", "rmstore", "db", "upgrade")
    assert (
        python("-m", "rmstore", "sql", "SELECT count(*) FROM fixes", "--format=csv") == "count\n0\n"
    )
    python("-m", "rmstore", "demo", "--write-survey", "scene.csv")
    assert (tmp_path / "scene.csv").read_text().count("\n") > 50_000
