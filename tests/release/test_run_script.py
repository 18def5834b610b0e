"""scripts/run.py, with a stand-in for pip that prints what the real one does."""

import pytest

from scripts import run

NO_WHEEL = "ERROR: No matching distribution found for numba==0.1"
OFFLINE = f"WARNING: Retrying (Retry(total=0)) after connection broken. {NO_WHEEL}"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs, with pip failing as told. Returns which of pip's runs were pinned."""
    monkeypatch.setattr(run, "ENVIRONMENT", tmp_path)
    monkeypatch.setattr(run, "PROGRAMS", tmp_path)
    (tmp_path / "pip").touch()

    def install(pinned_error="", ranges_error=""):
        (tmp_path / "python").write_text(
            "#!/bin/sh\n"
            f'case "$*" in *constraints.txt*) kind=pinned error="{pinned_error}";;\n'
            f'*) kind=ranges error="{ranges_error}";; esac\n'
            f'echo $kind >> "{tmp_path}/runs"; printf %s "$error" >&2; test -z "$error"\n'
        )
        (tmp_path / "python").chmod(0o755)
        run.install(".")
        return (tmp_path / "runs").read_text().split()

    return install


def test_the_pins_are_installed_once(install):
    assert install() == install() == ["pinned"]


def test_the_ranges_stand_in_where_the_pins_do_not_resolve(install, capsys):
    assert install(NO_WHEEL) == ["pinned", "ranges"]
    assert "not been tested together" in capsys.readouterr().err


def test_where_nothing_resolves_it_says_where_to_run(install, tmp_path):
    with pytest.raises(SystemExit, match=r"3\.11 to 3\.14 on Linux.*Intel Mac"):
        install(NO_WHEEL, NO_WHEEL)
    assert not list(tmp_path.glob("installed-*"))


@pytest.mark.parametrize("error", [OFFLINE, "OSError: No space left on device"])
def test_another_failure_does_not_give_up_the_pins(install, error):
    with pytest.raises(SystemExit, match="pip failed"):
        install(error)


def test_windows_is_told_about_the_database_before_installing(monkeypatch):
    monkeypatch.setattr(run.platform, "system", lambda: "Windows")
    monkeypatch.setattr(run, "install", pytest.fail)
    with pytest.raises(SystemExit, match=r"WSL.*RMSTORE_DATABASE_URL"):
        run.main("demo")
