"""The cache of compiled kernels, seen from real processes that run a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import localizer

KERNEL = """
from localizer.compiled import kernel
from localizer.methods.likelihood.fastmath import fast_log

@kernel
def logarithm(x):
    return fast_log(x)
"""
PROGRAM = """
from localizer.probe import logarithm
print(f"{logarithm(8.0):.2f}", "cached" if logarithm.stats.cache_hits else "compiled")
"""


@pytest.fixture
def site(tmp_path):
    return tmp_path / "site"


def install(site):
    """Like pip, this replaces the sources and leaves what Numba has cached."""
    source, ignored = Path(localizer.__file__).parent, shutil.ignore_patterns("__pycache__")
    shutil.copytree(source, site / "localizer", ignore=ignored, dirs_exist_ok=True)
    (site / "localizer" / "probe.py").write_text(KERNEL)


def run(site, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-W", "always", "-c", PROGRAM]
    return subprocess.run(
        command, cwd=site, env=environment, capture_output=True, text=True, check=True
    )


def test_an_upgrade_that_changes_only_a_helper_reaches_the_kernel(site):
    install(site)
    assert run(site).stdout == "2.08 compiled\n"
    install(site)
    assert run(site).stdout == "2.08 cached\n"

    helper = site / "localizer" / "methods" / "likelihood" / "fastmath.py"
    helper.write_text(helper.read_text().replace("f32(exponent) *", "2 * f32(exponent) *"))
    assert run(site).stdout == "4.16 compiled\n"


def test_without_a_writable_folder_kernels_run_and_say_so_once(site):
    install(site)
    # A file where the folder should be stops root too, which a permission would not.
    for package in (site / "localizer").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    no_home = str(site / "localizer" / "probe.py")
    done = run(site, HOME=no_home, XDG_CACHE_HOME=no_home)
    assert done.stdout == "2.08 compiled\n"
    assert done.stderr.count("no writable folder") == 1
    assert "Traceback" not in done.stderr
