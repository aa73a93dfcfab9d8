"""Text that a spreadsheet would run as a formula: an apostrophe guards it in what we write, and is read away."""

import re

# A spreadsheet may split a line at a semicolon or a tab, whatever the quotes around it say.
_FIELD = r"(^|[;\t\r\n])"
_FORMULA = r"""(?=['" ]*[-=+@]|[\t\r])"""


def guarded(text: str) -> str:
    if re.fullmatch(r"[-+]\d+(?:\.\d+)?", text):
        return text
    return re.sub(_FIELD + _FORMULA, r"\1'", text)


def unguarded(text: str) -> str:
    return re.sub(f"{_FIELD}'{_FORMULA}", r"\1", text) if "'" in text else text
