"""Compiling a row's function to machine code, and the cache of those. Everything works without it."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca

# No fused or reordered arithmetic: compiled and interpreted results are then equal to the last bit.
_FLAGS = ("-O1", "-ffp-contract=off", "-shared", "-fPIC")
_MOST_ENTRIES = 200
_LOOP = """
#include <string.h>
void sweep(long long count, double *carry, const double *rows, double *results) {
  double next[%(carry)d + 1], w[%(work)d + 1];
  const double *arg[%(slots)d];
  double *res[%(slots)d];
  casadi_int iw[1];
  for (long long i = 0; i < count; i++) {
    arg[0] = carry;
    res[0] = next;
    arg[%(last)d] = rows + i * %(row)d;
    res[%(last)d] = results + i * %(result)d;
    row(arg, res, iw, w, 0);
    if (%(carry)d) memcpy(carry, next, %(carry)d * sizeof(double));
  }
}
"""

Compiled = Callable[[int, int, int, int], None]  # the number of rows, and the addresses of the arrays


def enabled() -> bool:
    return os.environ.get("GREYBOX_COMPILE") != "0"


def _folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("GREYBOX_CACHE") or user_cache_path("greybox-suite"))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def key_of(function: Any) -> str:
    return _digest("\n".join([function.serialize(), _LOOP, *_FLAGS, platform.system(), platform.machine()]).encode())


def _loaded(path: Path) -> Compiled:
    sweep = ctypes.CDLL(str(path.absolute())).sweep
    sweep.argtypes, sweep.restype = [ctypes.c_longlong, *[ctypes.c_void_p] * 3], None
    return sweep


def cached(key: str) -> Compiled | None:
    """An entry's name holds its own checksum, so a damaged one is found out before it is loaded."""
    with contextlib.suppress(OSError):
        for path in _folder().glob(f"{key}-*.so"):
            if path.stem == f"{key}-{_digest(path.read_bytes())}":
                with contextlib.suppress(OSError):
                    path.touch()
                return _loaded(path)
            path.unlink()
    return None


def build(function: Any, key: str) -> Compiled | None:
    """None where there is no compiler, or it fails."""
    compiler = next(
        filter(None, map(shutil.which, [os.environ["CC"]] if "CC" in os.environ else ["cc", "gcc", "clang"])), None
    )
    if compiler is None:
        return None
    last = function.n_in() - 1
    sizes = {"carry": function.nnz_in(0) * last, "row": function.nnz_in(last), "result": function.nnz_out(last)}
    generator = ca.CodeGenerator("kernel")
    generator.add(function)
    loop = _LOOP % (sizes | {"last": last, "work": function.sz_w(), "slots": max(function.sz_arg(), function.sz_res())})
    with contextlib.suppress(OSError, subprocess.SubprocessError), tempfile.TemporaryDirectory() as scratch:
        source, library = Path(scratch) / "kernel.c", Path(scratch) / f"{key}.so"
        source.write_text(generator.dump() + loop)
        subprocess.run([compiler, *_FLAGS, source, "-o", library, "-lm"], check=True, capture_output=True, timeout=600)
        with contextlib.suppress(OSError):  # a cache that cannot be written costs only the next compilation
            _store(key, library.read_bytes())
        return cached(key) or _loaded(library)
    return None


def _store(key: str, content: bytes) -> None:
    folder = _folder()
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    # Renamed into place, so another process sees the whole entry or none of it.
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".part", delete=False) as file:
        file.write(content)
    os.replace(file.name, folder / f"{key}-{_digest(content)}.so")
    for old in sorted(folder.glob(f"{'[0-9a-f]' * 32}-*.so"), key=lambda path: -path.stat().st_mtime)[_MOST_ENTRIES:]:
        old.unlink(missing_ok=True)
