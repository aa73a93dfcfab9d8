"""Simulated systems that took no part in tuning the search, and on which releases are compared."""

from .scoring import System, pulses, steps, waves
from .systems_tuning import righted

nitrifier = System(
    "nitrifying basin",
    "water treatment",
    {"N": "D*(Nin - N) - k*N", "M": "k*N - D*M"},
    {"ammonium": ("N", 0.15), "nitrate": ("M", 0.2)},
    {"k": (0.5, "1.4*oxygen/(0.6 + oxygen)")},
    {"N": (2, 15), "M": (2, 15)},
    48,
    {"D": steps(0.15, 0.5, 4.8), "Nin": waves(15, 40, 24), "oxygen": steps(0.1, 3, 2.4), "pH": waves(6.8, 7.6, 15)},
    twist="the cause is an unused input; a distracting input",
)
dryer = System(
    "tray dryer",
    "food",
    {"W": "-k*(W - We)"},
    {"moisture": ("W", 0.01)},
    {"k": (0.3, "0.08*exp(0.035*(T - 40))"), "We": (0.1, 0.15)},
    {"W": (1.5, 3)},
    24,
    {"T": steps(35, 85, 3)},
    rows=49,
    runs=3,
    twist="short runs",
)
membrane = System(
    "dead-end filter",
    "separation",
    {"V": "dp/R"},
    {"filtrate": ("V", 0.01)},
    {"R": (3e5, "1e5 + 0.6e5*V")},
    {"V": (0, 0.5)},
    12,
    {"dp": steps(0.4e5, 2e5, 1.2)},
    twist="a state that only rises; large units",
)
tumour = System(
    "tumour under treatment",
    "oncology",
    {"V": "(g - kill*C)*V", "C": "dose - 0.5*C"},
    {"volume": ("V", 15)},
    {"g": (0.1, "0.12*log(2500/V)"), "kill": (0.05, 0.08)},
    {"V": (80, 400), "C": 0.0},
    80,
    {"dose": pulses(2, 8)},
    twist="an unmeasured state",
)
fishery = System(
    "fishery",
    "ecology",
    {"B": "r*B*(1 - B/100) - q*effort*B"},
    {"stock": ("B", 1.0)},
    {"r": (0.5, 0.7), "q": (0.02, "0.15/sqrt(B)")},
    {"B": (30, 90)},
    60,
    {"effort": steps(0, 20, 6), "sea": waves(8, 14, 22)},
    {"B": 0.4},
    twist="process noise; a distracting input",
)
car = System(
    "coasting car",
    "mechanics",
    {"v": "(F - c*v)/m - 9.81*grade"},
    {"speed": ("v", 0.1)},
    {"c": (15, "5 + 0.45*(v + wind)"), "m": (1000, 1300)},
    {"v": (12, 30)},
    600,
    {"F": steps(150, 900, 48), "grade": waves(-0.015, 0.015, 200), "wind": waves(-5, 5, 130)},
    twist="a sum of two variables",
)
cascade = System(
    "three heated vessels",
    "thermal",
    {"T1": "q*(15 - T1) + P", "T2": "q*(T1 - T2) - U*(T2 - 15)", "T3": "q*(T2 - T3)"},
    {"first": ("T1", 0.15), "last": ("T3", 0.1)},
    {"U": (0.2, "0.1 + 0.3*stirrer^2")},
    {"T1": (20, 50), "T2": 25.0, "T3": (18, 35)},
    60,
    {"q": steps(0.4, 1.2, 6), "P": steps(5, 45, 4.2), "stirrer": steps(0, 1.5, 4.8)},
    twist="the fault is in an unmeasured vessel",
)
gene = System(
    "repressed gene",
    "cell biology",
    {"M": "alpha*inducer - 0.8*M", "P": "1.5*M - d*P"},
    {"rna": ("M", 0.04), "protein": ("P", 0.1)},
    {"alpha": (1, "3/(1 + (P/4)^3)"), "d": (0.2, 0.3)},
    {"M": (0, 1), "P": (0, 6)},
    70,
    {"inducer": steps(0.05, 2.5, 7)},
    twist="a steep decline",
)
probe = System(
    "oxygen probe with a temperature error",
    "instruments",
    {"O": "kLa*(8 - O) - demand"},
    {"reading": ("gain*O", 0.04)},
    {"kLa": (2, 3), "gain": (1, "1 + 0.025*(T - 20)")},
    {"O": 5.0},
    10,
    {"demand": steps(2, 20, 0.8), "T": waves(10, 32, 4)},
    twist="the fault is in the sensor",
)
crystals = System(
    "dissolving and reacting solid",
    "chemical",
    {"C": "kd*(4 - C) - kr*C - q*C", "P": "kr*C - q*P"},
    {"dissolved": ("C", 0.02), "product": ("P", 0.02)},
    {"kd": (0.5, "0.9*sqrt(rpm/500)"), "kr": (0.4, "1.2/(1 + 0.8*P)")},
    {"C": (0, 3), "P": (0, 2)},
    40,
    {"q": steps(0.15, 1.2, 4), "rpm": steps(60, 900, 2.8)},
    twist="two faults",
)
turbine = System(
    "small wind turbine",
    "energy",
    {"w": "(cp*wind^2 - load*w)/4"},
    {"rotor": ("w", 0.1)},
    {"cp": (0.2, "0.22 + 0.05*sin(5*pitch) - 0.04*pitch")},
    {"w": (8, 20)},
    200,
    {"wind": waves(5, 11, 50), "load": steps(0.7, 1.5, 16), "pitch": waves(0, 2.2, 70)},
    twist="a law outside the library",
)

SYSTEMS = [
    *(nitrifier, dryer, membrane, tumour, fishery, car, cascade, gene, probe, crystals, turbine),
    righted(nitrifier, "first-order nitrification", "two distracting inputs", k=0.9),
    righted(fishery, "Schaefer fishery", "process noise; a distracting input", q=0.02, diffusion={"B": 1.5}),
    righted(cascade, "plain vessels", "process noise in an unmeasured state", U=0.3, diffusion={"T2": 0.5}),
    righted(gene, "unregulated gene", "", alpha=1.2),
]
