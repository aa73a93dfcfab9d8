"""Compiling C source to a library, and the cache of those. Everything works without a compiler."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

# No fused or reordered arithmetic: every processor then gives CasADi's own values, to the last bit.
_FLAGS = ("-O1", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC")


def library(source: str) -> ctypes.CDLL | None:
    """From the cache, or else compiled and stored there. None where there is no compiler, or it fails."""
    key = _digest("\n".join([source, *_FLAGS, platform.system(), platform.machine(), *platform.libc_ver()]).encode())
    return _cached(key) or _built(source, key)


def _folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("GREYBOX_CACHE") or user_cache_path("greybox-suite")).absolute()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _cached(key: str) -> ctypes.CDLL | None:
    """An entry's name holds its own checksum, so a damaged one is found out before it is loaded."""
    with contextlib.suppress(OSError):
        for path in _folder().glob(f"{key}-*.so"):
            if path.stem == f"{key}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
            path.unlink()
    return None


def _built(source: str, key: str) -> ctypes.CDLL | None:
    names = [os.environ["CC"]] if "CC" in os.environ else ["cc", "gcc", "clang"]
    compiler = next(filter(None, map(shutil.which, names)), None)
    if compiler is None:
        return None
    with contextlib.suppress(OSError, subprocess.SubprocessError), tempfile.TemporaryDirectory() as scratch:
        file, output = Path(scratch) / "source.c", Path(scratch) / f"{key}.so"
        file.write_text(source)
        subprocess.run([compiler, *_FLAGS, file, "-o", output, "-lm"], check=True, capture_output=True, timeout=60)
        with contextlib.suppress(OSError):  # a cache that cannot be written costs only the next compilation
            _store(key, output.read_bytes())
        return _cached(key) or ctypes.CDLL(str(output))
    return None


def _store(key: str, content: bytes) -> None:
    folder = _folder()
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    # Renamed into place, so another process sees the whole entry or none of it.
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".part", delete=False) as file:
        file.write(content)
    os.replace(file.name, folder / f"{key}-{_digest(content)}.so")
