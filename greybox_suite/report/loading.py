"""Opening a saved result again. It is plain JSON, so nothing is fitted and no code is run."""

import copy
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .._display import FORMAT, Summarised
from ..errors import GreyboxError, suggest
from ..model.model import Model


@dataclass(frozen=True, repr=False)
class SavedResult(Summarised):
    """Each key of result.json is an attribute: `loglik`, `changes`, `decision` and so on."""

    _content: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._content:
            hint = "" if name.startswith("_") else suggest(name, self._content)
            raise AttributeError(f'The saved result has no "{name}".{hint}')
        return copy.deepcopy(self._content[name])

    @property
    def model(self) -> Model | None:
        """The final model, with the estimates as its starting values."""
        text = self._content.get("model")
        return Model.from_toml(text) if text else None

    @property
    def parameters(self) -> pd.DataFrame:
        """The final fit's estimates, as `Fit.parameters` gave them."""
        fit = self._content.get("fit") or self._content.get("extended") or self._content
        table = pd.DataFrame.from_dict(fit.get("parameters", {}), orient="index").rename_axis("parameter")
        return table.astype({column: float for column in table if column != "at_bound"})

    def to_dict(self) -> dict[str, Any]:
        """Everything that was saved."""
        return copy.deepcopy(self._content)

    def summary(self) -> str:
        """The summary as it was when saved."""
        return str(self._content["summary"])


def load(path: str | os.PathLike[str]) -> SavedResult:
    """Open a result's folder, or its result.json."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError) as error:
        raise GreyboxError(f"{file}: cannot read a saved result: {getattr(error, 'strerror', error)}.") from None
    if not isinstance(content, dict) or not {"format", "summary"} <= content.keys():
        raise GreyboxError(f"{file}: this is not a result that greybox saved.")
    if content["format"] != FORMAT:
        raise GreyboxError(
            f"{file}: format {content['format']} needs a newer greybox-suite; this one reads format {FORMAT}."
        )
    return SavedResult(content)
