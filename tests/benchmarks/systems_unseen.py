"""Simulated systems that were written after the search was tuned, and took no part in that."""

from .scoring import System, pulses, steps, waves
from .systems_tuning import righted

epidemic = System(
    "epidemic with caution",
    "epidemiology",
    {"S": "0.02*(1e4 - S) - beta*S*I/1e4", "I": "beta*S*I/1e4 - gamma*I"},
    {"susceptible": ("S", 60), "infected": ("I", 12)},
    {"beta": (0.4, "0.7/(1 + I/900)"), "gamma": (0.1, 0.15)},
    {"S": (7000, 10000), "I": (60, 300)},
    150,
)
battery = System(
    "battery cell",
    "electrochemical",
    {"T": "(R*I^2 - hA*(T - Ta))/60"},
    {"cell": ("T", 0.08)},
    {"R": (0.02, "0.03*exp(-0.03*(T - 20))"), "hA": (0.2, 0.12)},
    {"T": (0, 25)},
    4000,
    {"I": steps(-14, 14, 320), "Ta": waves(-8, 20, 3000)},
    twist="a variable of either sign",
)
algae = System(
    "algae in light",
    "ecology",
    {"A": "(g - loss)*A - 0.03*A^2"},
    {"biomass": ("A", 0.08)},
    {"g": (0.5, "0.9*L/400*exp(1 - L/400)"), "loss": (0.2, 0.3)},
    {"A": (2, 10)},
    40,
    {"L": steps(20, 1400, 2), "salinity": waves(28, 36, 13)},
    {"A": 0.05},
    twist="a peak in an unused input; a distracting input; process noise",
)
absorption = System(
    "saturable absorption",
    "pharmacokinetics",
    {"G": "dose - ka*G", "C": "ka*G/20 - ke*C"},
    {"plasma": ("C", 0.03)},
    {"ka": (0.5, "40/(25 + G)"), "ke": (0.2, 0.35)},
    {"G": 0.0, "C": (0.2, 1)},
    60,
    {"dose": pulses(55, 3)},
    twist="a law in an unmeasured state",
)
motor = System(
    "motor with a fan",
    "mechanics",
    {"w": "(0.05*i - b*w)/J", "i": "(V - 1.2*i - 0.05*w)/0.15"},
    {"speed": ("w", 1.0), "current": ("i", 0.05)},
    {"b": (1e-3, "2e-4 + 6e-6*abs(w)"), "J": (2e-3, 1e-3)},
    {"w": (-50, 50), "i": (-1, 1)},
    10,
    {"V": steps(-20, 20, 1)},
    twist="a variable of either sign; small units",
)
greenhouse = System(
    "ventilated greenhouse",
    "buildings",
    {"T": "(0.012*sun - G*(T - Ta))/C"},
    {"air": ("T", 0.1)},
    {"G": (0.8, "0.35 + 0.25*vent*wind"), "C": (1, 0.6)},
    {"T": (12, 25)},
    48,
    {"sun": waves(0, 800, 24), "Ta": waves(4, 16, 24), "vent": steps(0, 1, 2.4), "wind": waves(0.5, 6, 9)},
    twist="a product of two unused inputs",
)

SYSTEMS = [
    *(epidemic, battery, algae, absorption, motor, greenhouse),
    righted(epidemic, "plain epidemic", "", beta=0.45),
    righted(algae, "logistic algae", "process noise; two distracting inputs", g=0.7, diffusion={"A": 0.3}),
    righted(motor, "plain motor", "", b=8e-4),
]
