"""A measured office building. The cycle gets the first two thirds of six days, and is tested on the rest."""

from pathlib import Path

import pandas as pd

from ..common import cycle_and_test, options


def main():
    chosen = options(__file__, __doc__, "the folder that holds inputPRBS1.csv")
    table = pd.read_csv(chosen.data / "inputPRBS1.csv")[: 150 if chosen.small else None]
    split = 2 * len(table) // 3
    return cycle_and_test(Path(__file__).with_name("model.toml"), table[:split], table[split:], chosen)


if __name__ == "__main__":
    main()
