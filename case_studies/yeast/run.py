"""Measured fed-batches of baker's yeast. The cycle gets four of them, and is tested on the fifth."""

from pathlib import Path

import pandas as pd

from ..common import cycle_and_test, options


def main():
    chosen = options(__file__, __doc__, "the folder that holds tidy.csv")
    table = pd.read_csv(chosen.data / "tidy.csv")
    if chosen.small:
        table = table.query("run in ('F5', 'F8') and t_h < 6")
    cycle_and_test(
        Path(__file__).with_name("model.toml"), table.query("run != 'F8'"), table.query("run == 'F8'"), chosen
    )


if __name__ == "__main__":
    main()
