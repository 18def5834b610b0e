"""Install this checkout into .venv, then run the demo or the tests. Needs only Python 3.11+.

python3 scripts/run.py demo [OPTIONS OF rmstore demo]
python3 scripts/run.py test [OPTIONS OF pytest]
python3 scripts/run.py install
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def install(target: str) -> None:
    """Does nothing when the same requirements are already there."""
    requirements = b"".join(
        (ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt")
    )
    digest = hashlib.sha256(requirements + target.encode()).hexdigest()[:16]
    stamp = ENVIRONMENT / f"installed-{digest}"
    if stamp.exists():
        return
    print(f"Installing into {ENVIRONMENT}; the first time takes a few minutes.", file=sys.stderr)
    if not (PROGRAMS / "pip").exists():
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [str(PROGRAMS / "python"), "-m", "pip", "--quiet", "--disable-pip-version-check"]
    wanted = ["install", "--constraint", "constraints.txt", "--editable", target]
    if subprocess.call([*pip, *wanted], cwd=ROOT):
        sys.exit(f"pip failed, as it says above. Mend that, or delete {ENVIRONMENT}, and retry.")
    stamp.touch()


def main(task: str = "", *options: str) -> int:
    if task == "demo":
        install(".")
        return subprocess.call([PROGRAMS / "rmstore", "demo", *options])
    if task not in ("test", "install"):
        sys.exit(__doc__)
    install(".[dev]")
    if task == "install":
        return 0
    # One worker a core, so each keeps to one thread.
    single = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    workers = ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]
    return subprocess.call([PROGRAMS / "pytest", *workers, *options], cwd=ROOT, env=single)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"rmstore needs Python 3.11 or newer, and this is {sys.version.split()[0]}.")
    sys.exit(main(*sys.argv[1:]))
