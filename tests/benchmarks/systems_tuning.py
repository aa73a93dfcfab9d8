"""The simulated systems on which the search was tuned."""

from dataclasses import replace

from .scoring import System, pulses, steps, waves

chemostat = System(
    "chemostat",
    "bioprocess",
    {"X": "(mu - D)*X", "S": "D*(10 - S) - mu*X/Y"},
    {"x": ("X", 0.05), "s": ("S", 0.05)},
    {"mu": (0.3, "0.6*S/(0.8 + S)"), "Y": (0.4, 0.5)},
    {"X": (0.5, 2), "S": (3, 8)},
    40,
    {"D": steps(0.1, 0.55, 5)},
)
reactor = System(
    "cooled reactor",
    "chemical",
    {"C": "q*(1 - C) - k*C", "T": "q*(330 - T) + 30*k*C + U*(Tc - T)"},
    {"c": ("C", 0.005), "temperature": ("T", 0.2)},
    {"k": (0.5, "0.8*exp(-5000*(1/T - 1/330))"), "U": (1, 2)},
    {"C": (0.3, 0.8), "T": (320, 335)},
    20,
    {"q": steps(0.5, 1.5, 2.4), "Tc": steps(300, 350, 1.6)},
)
room = System(
    "windy room",
    "buildings",
    {"Ti": "(UA*(Ta - Ti) + P)/C"},
    {"inside": ("Ti", 0.05)},
    {"UA": (0.2, "0.15 + 0.025*wind"), "C": (3, 2)},
    {"Ti": (16, 22)},
    72,
    {"Ta": waves(-5, 8, 24), "P": pulses(8, 3), "wind": waves(0, 9, 15), "humidity": waves(30, 90, 20)},
    {"Ti": 0.02},
    rows=145,
    twist="process noise; the cause is an unused input; a distracting input",
)
tank = System(
    "draining tank",
    "tanks",
    {"h": "(q - k*h)/A"},
    {"level": ("h", 0.01)},
    {"k": (0.5, "0.6/sqrt(h)"), "A": (1, 2)},
    {"h": (0.5, 2)},
    80,
    {"q": steps(0.15, 1.2, 8)},
)
two_tanks = System(
    "two tanks",
    "tanks",
    {"h1": "q - a*sqrt(h1)", "h2": "a*sqrt(h1) - b*sqrt(h2)"},
    {"lower": ("h2", 0.01)},
    {"a": (0.4, 0.5), "b": (0.3, "0.3 + 0.1*h2")},
    {"h1": 1.0, "h2": (0.5, 2)},
    100,
    {"q": steps(0.2, 1, 10)},
    twist="an unmeasured state",
)
predators = System(
    "predator and prey",
    "ecology",
    {"N": "r*N*(1 - N/10) - a*N*P", "P": "e*a*N*P - m*P"},
    {"prey": ("N", 0.08), "predators": ("P", 0.05)},
    {"r": (0.8, 1), "a": (0.3, "0.8/(1 + 0.25*N)"), "e": (0.4, 0.5), "m": (0.5, 0.6)},
    {"N": (3, 7), "P": (0.5, 2)},
    30,
)
drug = System(
    "saturable elimination",
    "pharmacokinetics",
    {"C": "R - k*C - k12*C + k21*P", "P": "k12*C - k21*P"},
    {"plasma": ("C", 0.08)},
    {"k": (0.3, "2.5/(2 + C)"), "k12": (0.3, 0.5), "k21": (0.2, 0.3)},
    {"C": (1, 8), "P": 0.0},
    48,
    {"R": pulses(3, 4)},
    twist="an unmeasured state",
)
oscillator = System(
    "stiffening spring",
    "mechanics",
    {"x": "v", "v": "F - c*v - k*x"},
    {"position": ("x", 0.02)},
    {"c": (0.3, 0.4), "k": (2, "1 + 0.6*x^2")},
    {"x": (-1, 1), "v": 0.0},
    30,
    {"F": steps(-2.5, 2.5, 3)},
    rows=151,
    twist="a variable of either sign; an unmeasured state",
)
fermenter = System(
    "fermenter with a pH optimum",
    "bioprocess",
    {"X": "(mu - D)*X", "S": "D*(10 - S) - mu*X/0.5"},
    {"x": ("X", 0.04), "s": ("S", 0.05)},
    {"mu": (0.3, "0.7*S/(1 + S)*exp(-((pH - 6)/1.5)^2)")},
    {"X": (1, 3), "S": (2, 8)},
    40,
    {"D": steps(0.1, 0.45, 5), "pH": steps(4.6, 7.4, 2)},
    twist="two variables; a peak",
)
series = System(
    "reactions in series",
    "chemical",
    {"A": "q*(2 - A) - k1*A", "B": "k1*A - (q + k2)*B"},
    {"a": ("A", 0.01), "b": ("B", 0.008)},
    {"k1": (1, "1.2*A"), "k2": (0.3, "0.4*exp(0.04*(T - 50))")},
    {"A": (0.2, 2), "B": (0, 0.5)},
    30,
    {"q": steps(0.1, 1.5, 3), "T": steps(30, 70, 2.1)},
    twist="two faults",
)
fouling = System(
    "heat exchanger",
    "thermal",
    {"T": "2*(20 - T) + U*(Ts - T)"},
    {"outlet": ("T", 0.1)},
    {"U": (1, "1.5 + 0.15*w + 0.35*sin(1.3*w)")},
    {"T": (30, 50)},
    50,
    {"Ts": steps(70, 110, 2.5), "w": waves(0, 10, 20)},
    twist="a law outside the library",
)
sludge = System(
    "activated sludge",
    "bioprocess",
    {"X": "(mu - 0.3*D - 0.05)*X", "S": "D*(Sin - S) - mu*X/0.6"},
    {"x": ("X", 0.04), "s": ("S", 0.03)},
    {"mu": (0.2, "0.5*S/(0.4*X + S)")},
    {"X": (1, 6), "S": (1, 5)},
    60,
    {"D": steps(0.15, 0.6, 6), "Sin": steps(2, 9, 9)},
    twist="a ratio of two variables",
)
convection = System(
    "natural convection",
    "thermal",
    {"T": "(P - h*(T - Ta))/C"},
    {"surface": ("T", 0.1)},
    {"h": (0.002, "8e-4*abs(T - Ta)^0.33"), "C": (2, 1.5)},
    {"T": (300, 330)},
    12000,
    {"P": steps(0.002, 0.2, 1200), "Ta": waves(280, 305, 6000)},
    twist="a difference of two variables; small and large units",
)
aeration = System(
    "aerated basin",
    "water treatment",
    {"O": "kLa*(9 - O) - uptake*load"},
    {"oxygen": ("O", 0.04)},
    {"kLa": (3, "3*air^0.7"), "uptake": (15, "24*O/(0.8 + O)")},
    {"O": (1, 6)},
    12,
    {"air": steps(0.2, 3, 0.72), "load": waves(0.5, 1.4, 4)},
    twist="two faults, one in an unused input",
)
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
ethanol = System(
    "ethanol fermentation",
    "bioprocess",
    {"X": "(mu - D)*X", "S": "D*(100 - S) - mu*X/0.1", "P": "4.5*mu*X - D*P"},
    {"x": ("X", 0.08), "s": ("S", 1.0), "p": ("P", 0.5)},
    {"mu": (0.2, "0.4*S/(8 + S)*(1 - P/60)")},
    {"X": (0.5, 3), "S": (20, 90), "P": (0, 15)},
    60,
    {"D": steps(0.03, 0.25, 10)},
    twist="two variables that a balance ties to a third",
)
radiator = System(
    "radiator and window",
    "buildings",
    {"Ti": "(g*(Ts - Ti) - U*(Ti - Ta))/3"},
    {"inside": ("Ti", 0.05)},
    {"g": (0.1, "0.25*flow/(0.4 + flow)"), "U": (0.2, "0.2 + 0.12*window")},
    {"Ti": (15, 22)},
    96,
    {
        "Ts": waves(35, 65, 30),
        "Ta": waves(-5, 8, 24),
        "flow": steps(0.05, 1.5, 4),
        "window": lambda t, rng: 1.0 * (steps(0, 1, 3)(t, rng) > 0.7),
    },
    rows=145,
    twist="two faults in unused inputs, one of them a switch",
)


def righted(system, name, twist, **truth):
    """The system with its law replaced by a constant, so that the user's model is right."""
    parameters = {key: (start, truth.pop(key, true)) for key, (start, true) in system.parameters.items()}
    return replace(system, name=name, parameters=parameters, twist=twist, **truth)


SYSTEMS = [
    *(chemostat, reactor, room, tank, two_tanks, predators, drug, oscillator, fermenter, series, fouling, sludge),
    *(convection, aeration, epidemic, battery, algae, absorption, motor, greenhouse, ethanol, radiator),
    righted(room, "plain room", "process noise; distracting inputs", UA=0.25, diffusion={"Ti": 0.1}),
    righted(drug, "linear elimination", "an unmeasured state", k=0.4),
    righted(predators, "Lotka-Volterra", "process noise", a=0.4, diffusion={"N": 0.1}),
    righted(series, "first-order reactions", "a distracting input", k1=1.2, k2=0.4),
    righted(epidemic, "plain epidemic", "", beta=0.45),
    righted(algae, "logistic algae", "process noise; two distracting inputs", g=0.7, diffusion={"A": 0.3}),
    righted(motor, "plain motor", "", b=8e-4),
]
