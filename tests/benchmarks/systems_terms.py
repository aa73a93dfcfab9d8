"""A simulated fed-batch whose model lacks one of the three terms that are most often left out."""

from dataclasses import replace

from .scoring import System, steps

whole = System(
    "fed-batch",
    "bioprocess",
    {"X": "mu*X - F*X/V", "S": "-mu*X/Y + F*(40 - S)/V", "P": "alpha*mu*X - F*P/V", "V": "F"},
    {"biomass": ("X", 0.08), "sugar": ("S", 0.1), "product": ("P", 0.03), "volume": ("V", 0.01)},
    {"mu_max": (0.3, 0.35), "K": (2, 3), "Y": (0.4, 0.5), "alpha": (0.3, 0.4)},
    {"X": (0.5, 4), "S": (3, 12), "P": (0, 2), "V": (1, 1.5)},
    24,
    {"F": steps(0.02, 0.09, 4.8)},
    define={"mu": "mu_max*S/(K + S)"},
    rows=61,
)
SYSTEMS = [
    replace(whole, name="fed-batch with maintenance", missing={"S": "- 0.05*X"}),
    replace(whole, name="fed-batch with death", missing={"X": "- 0.03*X"}),
    replace(whole, name="fed-batch with product decay", missing={"P": "- 0.04*P"}),
    whole,
]
