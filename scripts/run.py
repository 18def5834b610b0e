"""Install this checkout into .venv, then run the demo or the tests. It needs only Python.

python3 scripts/run.py demo [OPTIONS OF rmstore demo]
python3 scripts/run.py test [OPTIONS OF pytest]
python3 scripts/run.py install
"""

import hashlib
import os
import platform
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PLATFORMS = "Python 3.11 to 3.14 on Linux, or on macOS 14 or later with Apple silicon"
# Building one of these from source takes long and needs compilers, so only wheels will do.
COMPILED = "llvmlite,matplotlib,numba,numpy,pandas,pillow,pyarrow,pydantic-core,pyproj,scipy,torch"
UNRESOLVED = ("No matching distribution", "ResolutionImpossible")
UNREACHABLE = ("Retrying (", "Could not fetch URL")


def install(target: str) -> None:
    """Install the pinned versions, or else any within the ranges. Does nothing the second time."""
    requirements = b"".join(
        (ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt")
    )
    digest = hashlib.sha256(requirements + target.encode()).hexdigest()[:16]
    stamp = ENVIRONMENT / f"installed-{digest}"
    if stamp.exists():
        return
    say(f"Installing into {ENVIRONMENT}; the first time takes a few minutes.")
    if not (PROGRAMS / "pip").exists():
        venv.create(ENVIRONMENT, with_pip=True)
    if not pip_resolves("--constraint", "constraints.txt", "--editable", target):
        say(
            f"The pinned versions need {PLATFORMS}. Trying others within the ranges of "
            "pyproject.toml, which have not been tested together."
        )
        if not pip_resolves("--editable", target):
            sys.exit(
                f"Some dependency has no build for Python {platform.python_version()} on "
                f"{platform.system()} {platform.machine()}. Delete {ENVIRONMENT} and use "
                f"{PLATFORMS}. On an Intel Mac or an older macOS, run rmstore in a Linux virtual "
                "machine or container; on Windows, in WSL."
            )
    stamp.touch()


def pip_resolves(*arguments: str) -> bool:
    """Run `pip install`. Returns False if no versions fit, and exits on any other failure."""
    pip = [str(PROGRAMS / "python"), "-m", "pip", "--quiet", "--disable-pip-version-check"]
    command = [*pip, "install", "--only-binary", COMPILED, *arguments]
    done = subprocess.run(command, cwd=ROOT, stderr=subprocess.PIPE, text=True, errors="replace")
    sys.stderr.write(done.stderr)
    if not done.returncode:
        return True
    # Without a network, pip also says that nothing matches. Other versions would not help then.
    is_offline = any(words in done.stderr for words in UNREACHABLE)
    if is_offline or not any(words in done.stderr for words in UNRESOLVED):
        sys.exit(f"pip failed, as it says above. Mend that, or delete {ENVIRONMENT}, and retry.")
    return False


def require_database(task: str) -> None:
    """Say before a long installation that the embedded server does not run on Windows."""
    variable = "RMSTORE_TEST_DATABASE_URL" if task == "test" else "RMSTORE_DATABASE_URL"
    if platform.system() == "Windows" and not os.environ.get(variable):
        sys.exit(
            "The embedded PostgreSQL does not run on Windows. Run this script in WSL. Or run it "
            f"with `install`, and set {variable} to a PostgreSQL server of your own; "
            "docs/operators.md says how to prepare one."
        )


def say(message: str) -> None:
    print(message, file=sys.stderr)


def main(task: str = "", *options: str) -> int:
    if task in ("demo", "test"):
        require_database(task)
    if task == "demo":
        install(".")
        return subprocess.call([PROGRAMS / "rmstore", "demo", *options])
    if task not in ("test", "install"):
        sys.exit(__doc__)
    install(".[dev]")
    if task == "install":
        return 0
    # There is one test process for each core, so each of them gets a single thread.
    single = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    workers = ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]
    return subprocess.call([PROGRAMS / "pytest", *workers, *options], cwd=ROOT, env=single)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"rmstore needs Python 3.11 or newer, and this is {sys.version.split()[0]}.")
    sys.exit(main(*sys.argv[1:]))
