"""The measured cascaded-tanks benchmark. The cycle gets its estimation record, and is tested on the other."""

from pathlib import Path

import pandas as pd

from ..common import cycle_and_test, options


def main():
    chosen = options(__file__, __doc__, "the folder that holds tanks.csv")
    table = pd.read_csv(chosen.data / "tanks.csv")[: 250 if chosen.small else None]
    estimation, test = (
        table[["t", f"u{part}", f"y{part}"]].set_axis(["t", "u", "y"], axis=1) for part in ("Est", "Val")
    )
    return cycle_and_test(Path(__file__).with_name("model.toml"), estimation, test, chosen)


if __name__ == "__main__":
    main()
