"""The [files] table of a model file."""

from dataclasses import dataclass

from .entries import table, text


@dataclass(frozen=True)
class FileOptions:
    """The [files] table: it settles what a data file leaves ambiguous."""

    decimal: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


def file_options(entry: object, place: str) -> FileOptions:
    choices = {"decimal": (".", ","), "date_order": ("dmy", "mdy")}
    given = dict(table(entry, place, FileOptions.__dataclass_fields__))
    missing = given.pop("missing", [])
    return FileOptions(
        **{key: text(value, f"{place} {key}", choices.get(key, ())) for key, value in given.items()},
        missing=tuple(map(str, missing if isinstance(missing, list) else [missing])),
    )
