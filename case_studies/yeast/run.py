"""Measured fed-batches of baker's yeast. The cycle gets four of them, and is tested on the fifth."""

from pathlib import Path

import pandas as pd

from ..common import cycle_and_test, options


def main():
    unseen = {"default": "F8", "choices": ["F4", "F5", "F6", "F7", "F8"], "help": "the run to test on"}
    chosen = options(__file__, __doc__, "the folder that holds tidy.csv", unseen=unseen)
    table = pd.read_csv(chosen.data / "tidy.csv")
    if chosen.small:
        table = table[table["run"].isin(["F5", "F8", chosen.unseen]) & (table["t_h"] < 6)]
    tested = table["run"] == chosen.unseen
    return cycle_and_test(Path(__file__).with_name("model.toml"), table[~tested], table[tested], chosen)


if __name__ == "__main__":
    main()
