"""Simulated systems that were written after the search was settled, and took no part in that."""

from .scoring import System, steps, waves
from .systems_tuning import righted

digester = System(
    "anaerobic digester",
    "waste",
    {"A": "D*(Ain - A) - r*A"},
    {"acids": ("A", 0.06)},
    {"r": (0.5, "2.2/(1.5 + A)")},
    {"A": (0.5, 5)},
    40,
    {"D": steps(0.15, 0.6, 4), "Ain": steps(2, 14, 5.6)},
)
chlorine = System(
    "chlorine in a reservoir",
    "water supply",
    {"C": "q*(dose - C) - k*C"},
    {"residual": ("C", 0.015)},
    {"k": (0.2, "0.25*exp(0.08*(T - 15))")},
    {"C": (0.3, 1.5)},
    60,
    {"q": steps(0.2, 0.7, 6), "dose": steps(0.8, 3, 4.2), "T": waves(5, 26, 20)},
    twist="the cause is an unused input",
)
collector = System(
    "solar collector",
    "energy",
    {"T": "eta*G - U*(T - Ta)"},
    {"plate": ("T", 0.25)},
    {"eta": (0.05, 0.06), "U": (1, "0.6 + 0.9*pump")},
    {"T": (20, 50)},
    24,
    {"G": waves(100, 900, 9), "Ta": waves(8, 24, 24), "pump": steps(0, 1.5, 1.68)},
    twist="the cause is an unused input",
)
hopper = System(
    "hopper and belt",
    "minerals",
    {"H": "feed - k*H", "B": "k*H - b*B"},
    {"hopper": ("H", 0.08), "belt": ("B", 0.05)},
    {"k": (0.4, "0.9/sqrt(H)"), "b": (0.6, 0.8)},
    {"H": (2, 12), "B": (1, 4)},
    50,
    {"feed": steps(0.8, 3.6, 6)},
)
enzyme = System(
    "enzyme reactor",
    "biocatalysis",
    {"S": "D*(Sin - S) - v*S", "P": "v*S - D*P"},
    {"substrate": ("S", 0.08), "product": ("P", 0.08)},
    {"v": (0.5, "1.6/(1 + 0.5*P)")},
    {"S": (1, 8), "P": (0, 6)},
    40,
    {"D": steps(0.2, 0.9, 4), "Sin": steps(2, 16, 5.2)},
    twist="inhibition by the other state",
)
classroom = System(
    "carbon dioxide in a classroom",
    "buildings",
    {"C": "g*people - n*(C - 420)"},
    {"ppm": ("C", 12)},
    {"g": (40, 55), "n": (1, "0.5 + 2.5*damper^2")},
    {"C": (450, 1300)},
    20,
    {"people": steps(0, 28, 1.6), "damper": steps(0, 1, 2.2), "humidity": waves(30, 65, 11)},
    twist="a distracting input; large units",
)
grazing = System(
    "grazed pasture",
    "ecology",
    {"G": "r*G*(1 - G/10) - c*herd"},
    {"grass": ("G", 0.07)},
    {"r": (0.6, 0.8), "c": (0.3, "0.6*G/(3 + G)")},
    {"G": (1.5, 9)},
    60,
    {"herd": steps(0.5, 6.5, 7.2)},
)
flywheel = System(
    "flywheel in warm oil",
    "mechanics",
    {"w": "(torque - d*w)/J", "T": "0.002*w^2 - h*(T - 20)"},
    {"speed": ("w", 0.3), "oil": ("T", 0.15)},
    {"d": (0.4, "0.7*exp(-0.03*(T - 20))"), "J": (1.5, 2), "h": (0.1, 0.15)},
    {"w": (10, 50), "T": (20, 45)},
    100,
    {"torque": steps(4, 18, 9)},
    twist="the cause is another state",
)
adsorber = System(
    "stirred adsorber",
    "separation",
    {"C": "q*(Cin - C) - ka*C + kd*Q", "Q": "ka*C - kd*Q"},
    {"outlet": ("C", 0.03), "loading": ("Q", 0.04)},
    {"ka": (0.6, "1.5*(1 - Q/5)"), "kd": (0.2, 0.35)},
    {"C": (0, 2), "Q": (0, 3)},
    50,
    {"q": steps(0.4, 1.2, 7), "Cin": steps(0.05, 4, 5)},
)
oven = System(
    "oven with a slow probe",
    "food",
    {"T": "P - U*(T - 20)", "M": "(T - M)/tau"},
    {"probe": ("M", 0.5)},
    {"U": (0.15, "0.1 + 0.25*fan"), "tau": (1.5, 2)},
    {"T": 60.0, "M": (40, 90)},
    120,
    {"P": steps(8, 35, 12), "fan": steps(0, 1, 8.4)},
    twist="an unmeasured state",
)

SYSTEMS = [
    *(digester, chlorine, collector, hopper, enzyme, classroom, grazing, flywheel, adsorber, oven),
    righted(digester, "first-order digester", "process noise", r=0.6, diffusion={"A": 0.12}),
    righted(classroom, "plain classroom", "two distracting inputs", n=1.4),
    righted(adsorber, "linear adsorber", "", ka=0.9),
    righted(oven, "plain oven", "process noise in an unmeasured state", U=0.2, diffusion={"T": 1.5}),
]
