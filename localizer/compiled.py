"""The one way hot loops are compiled: by Numba, cached on disk, and free of the GIL."""

import hashlib
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything that lets sums vectorize, but NaN and infinity keep their meaning.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return _compiled(function, forceinline=False)


def inlined(function: Function) -> Function:
    """Compile a helper of kernels. A call and its reference counts cost more than a small helper.

    A helper that is not inlined is compiled twice, alone and with its caller, and its sums may
    round differently in each. A fresh compilation runs one copy, and the cache the other.
    """
    return _compiled(function, forceinline=True)


def uncounted(function: Function) -> Function:
    """Like `inlined`, for a helper that allocates nothing and returns no array.

    It is compiled without reference counts, which are atomic and can outweigh a short inner loop.
    """
    return _compiled(function, forceinline=True, _nrt=False)


def _compiled(function: Function, **more: bool) -> Function:
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    dispatcher = numba.njit(**options, **more)(function)
    try:
        dispatcher._cache = _PackageCache(function)  # In place of Numba's `cache=True`.
    except RuntimeError:  # Numba found no folder that it may write to.
        _warn_once_of_no_cache()
    return cast(Function, dispatcher)


class _PackageCache(FunctionCache):
    """Numba's cache, made stale by a change to any source file of this package.

    Numba itself watches only the file that defines a kernel. But a kernel also holds the helpers
    and constants of other files, so after an upgrade it would go on running their old code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = IndexDataCacheFile(
            self.cache_path, self._impl.filename_base, source_stamp=_package_digest()
        )

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:  # Such as a full disk. The kernel is compiled, so it can still run.
            _warn_once_of_no_cache()


@cache
def _package_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _warn_once_of_no_cache() -> None:
    warnings.warn(
        "There is no writable folder for compiled code, so each process compiles it again before "
        "its first fix, which can take a minute. Set NUMBA_CACHE_DIR to a writable folder.",
        stacklevel=1,
    )
