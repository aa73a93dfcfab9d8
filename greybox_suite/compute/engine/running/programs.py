"""The two small C programs that serve every model: assembly.c makes a tape, and tape.c runs it."""

import ctypes
import os
import re
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from . import compiler

_TEXTS = {name: Path(__file__).with_name(f"{name}.c").read_text() for name in ("assembly", "tape")}
_OPERATIONS = sorted(set(re.findall(r"OP_[A-Z]\w*", "".join(_TEXTS.values()))))
# Our own operations, and any that a new version of CasADi has dropped, get a code that nothing else has.
CODES = {name: getattr(ca, name, -position) for position, name in enumerate(_OPERATIONS, 1)}
_DEFINITIONS = "".join(f"#define {name} ({code})\n" for name, code in CODES.items())
_FLAGS_FOR_LANES = {8: ("-O2", "-mavx512f"), 4: ("-O2", "-mavx2"), 2: ("-O2",)}


@cache
def _assembly() -> compiler.Compiled:
    return compiler.compiled(_DEFINITIONS + _TEXTS["assembly"])


def tape_source(lanes: int) -> tuple[str, tuple[str, ...]]:
    """The text of tape.c for vectors of so many doubles, and the compiler's flags for them."""
    return f"{_DEFINITIONS}#define LANES {lanes}\n{_TEXTS['tape']}", _FLAGS_FOR_LANES[lanes]


@cache
def _tape() -> compiler.Compiled:
    first = _assembly()
    return compiler.compiled(*tape_source(first.library.lanes())) if first.library else first


@cache
def assembler() -> Any:
    """The functions of assembly.c."""
    library, pointer, number = _assembly().library, ctypes.c_void_p, ctypes.c_int
    assert library
    library.read_listing.argtypes = [ctypes.c_char_p, number, pointer, pointer]
    library.simplify.argtypes = [number, pointer, *[number] * 4, pointer]
    library.place.argtypes = [number, pointer, number, pointer, number, number, pointer]
    return library


@cache
def sweeps() -> Any:
    """The function of tape.c. It runs outside the interpreter's lock."""
    library, pointer, count = _tape().library, ctypes.c_void_p, ctypes.c_longlong
    assert library
    library.sweeps.argtypes = [*[pointer] * 3, count, pointer, count, *[pointer] * 7]
    return library.sweeps


def obstacle() -> str:
    """Why no tape can be run here; empty where one can."""
    return "GREYBOX_COMPILE is 0" if os.environ.get("GREYBOX_COMPILE") == "0" else _tape().failure


def available() -> bool:
    return not obstacle()


def cache_refusal() -> str:
    return "" if os.environ.get("GREYBOX_COMPILE") == "0" else _tape().refusal


def address(array: np.ndarray) -> int:
    """Of a contiguous array's first entry."""
    if not array.size:
        return 0
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # a fifth of the time that `array.ctypes` takes
    except TypeError:  # it is read-only, or else C would misread it
        if not array.flags.c_contiguous:
            raise
        return int(array.ctypes.data)
