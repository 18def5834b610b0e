"""The system account that runs the embedded server. PostgreSQL refuses to run as root."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from rmstore.errors import DatabaseError

_UNPRIVILEGED = ("postgres", "nobody", "daemon")


@dataclass(frozen=True, kw_only=True)
class Account:
    name: str
    uid: int
    gid: int

    @classmethod
    def for_folder(cls, data: Path) -> Self:
        """Choose the account that runs the server of this data folder.

        That is the caller, unless the caller is root. Root uses the folder's owner, or an existing
        unprivileged account if there is no folder yet.
        """
        import pwd

        if os.geteuid() != 0:
            return cls(name=f"uid {os.geteuid()}", uid=os.geteuid(), gid=os.getegid())
        if data.exists() and (owner := data.stat()).st_uid != 0:
            return cls(name=f"uid {owner.st_uid}", uid=owner.st_uid, gid=owner.st_gid)
        for name in _UNPRIVILEGED:
            try:
                entry = pwd.getpwnam(name)
            except KeyError:
                continue
            return cls(name=name, uid=entry.pw_uid, gid=entry.pw_gid)
        raise DatabaseError(
            f"PostgreSQL does not run as root, and none of the accounts {', '.join(_UNPRIVILEGED)} "
            "exists. Run rmstore as an ordinary user, or give a server with --db URL."
        )

    @property
    def is_borrowed(self) -> bool:
        """Whether this is another account than the one that runs rmstore."""
        return self.uid != os.geteuid()

    @property
    def process_options(self) -> dict[str, Any]:
        """Options that run a subprocess as this account, without the caller's PG* variables."""
        kept = {k: os.environ[k] for k in ("PATH", "LD_LIBRARY_PATH") if k in os.environ}
        options: dict[str, Any] = {"cwd": "/", "env": kept | {"LC_ALL": "C", "TZ": "UTC"}}
        if self.is_borrowed:
            options |= {"user": self.uid, "group": self.gid, "extra_groups": []}
        return options

    def run(self, *command: str | Path, stdin: str = "") -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command,
            input=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            check=False,
            **self.process_options,
        )

    def obstacle(self, path: Path) -> Path | None:
        """Find the outermost part of this path that the account cannot enter or run, if any."""
        if not self.is_borrowed:
            return None
        parts = [*reversed(path.parents), path]
        return next((part for part in parts if self.run("test", "-x", part).returncode), None)

    def take_over(self, path: Path) -> None:
        """Make this account the owner of a path."""
        if self.is_borrowed:
            os.chown(path, self.uid, self.gid, follow_symlinks=False)
