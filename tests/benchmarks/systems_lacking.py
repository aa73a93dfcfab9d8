"""Simulated systems whose models lack one mechanism each. Do not tune on UNSEEN."""

from .mechanisms import Lacking
from .scoring import steps, waves


def _runs(name, *values, **others):
    return [{name: value, **others} for value in values]


def _model(drift, observe, initial, **parameters):
    return {"drift": drift, "observe": observe, "initial": initial, "parameters": parameters}


def _truth(drift=None, initial=None, define=None, observe=None, **parameters):
    keys = {"drift": drift, "initial": initial, "define": define, "observe": observe}
    return {key: value for key, value in keys.items() if value} | {"parameters": parameters}


_CHAIN = _model(
    {"A": "-k1*A", "B": "k1*A - k2*B", "C": "k2*B"},
    {"a": "A", "b": "B", "c": "C"},
    {"A": "A0", "B": 0, "C": 0},
    k1=0.6,
    k2=0.25,
)
_STEP = _model({"A": "-k*A", "B": "k*A"}, {"a": "A", "b": "B"}, {"A": "A0", "B": 0}, k=0.5)
_CULTURE = _model({"X": "mu*X", "S": "-mu*X/Y"}, {"x": "X", "s": "S"}, {"X": 0.2, "S": "S0"}, mu_max=0.5, K=1.5, Y=0.5)
_CULTURE["define"] = {"mu": "mu_max*S/(K + abs(S))"}
_FED = {
    "reactions": {"growth": {"equation": "S -> Y*X", "rate": "q*S/(K + abs(S))*X"}},
    "vessel": {"volume": "V", "feeds": {"F": {"S": 50}}},
    "observe": {"x": "X", "s": "S"},
    "initial": {"X": 1, "S": 6, "V": 1},
    "parameters": {"q": 0.8, "K": 1, "Y": 0.5},
}
_ROOM = _model({"T": "(20 - T + K*u)/tau"}, {"y": "T"}, {"T": 20}, K=2, tau=4)
_SPRING = _model({"x": "v", "v": "u - c*v - k*x"}, {"y": "x"}, {"x": 0, "v": 0}, c=0.3, k=2)
_ABC, _AB, _XS = dict.fromkeys("abc", 0.02), dict.fromkeys("ab", 0.02), {"x": 0.04, "s": 0.06}
_CHARGES, _HEATING, _PUSHES = _runs("A0", 1, 2), _runs("u", *[steps(0, 5, 5)] * 2), _runs("u", *[steps(-2, 2, 4)] * 2)
_HOTTER, _HARDER = {"u": steps(0, 10, 3)}, {"u": steps(-3.5, 3.5, 5)}

TUNING = [
    Lacking(
        "infusion",
        "second compartment",
        _model({"C": "u - k*C"}, {"y": "C"}, {"C": 0}, k=0.4),
        _truth({"C": "u - k*C - a*C + b*P", "P": "a*C - b*P"}, {"P": 0}, a=0.5, b=0.2),
        {"y": 0.05},
        30,
        _runs("u", *[steps(0, 2, 6)] * 2),
        {"u": steps(0, 4, 10)},
    ),
    Lacking(
        "residue",
        "second pool",
        _STEP,
        _truth(
            {"A": "-k*A", "R": "-r*R", "B": "k*A + r*R"}, {"A": "0.6*A0", "R": "0.4*A0"}, observe={"a": "A + R"}, r=0.06
        ),
        _AB,
        20,
        _CHARGES,
        {"A0": 3},
    ),
    Lacking(
        "two steps",
        "intermediate",
        _STEP,
        _truth({"I": "k*A - m*I", "B": "m*I"}, {"I": 0}, m=0.8),
        _AB,
        10,
        _CHARGES,
        {"A0": 4},
    ),
    Lacking(
        "isomers",
        "reverse step",
        _STEP,
        _truth({"A": "-k*A + r*B", "B": "k*A - r*B"}, r=0.15),
        _AB,
        10,
        _CHARGES,
        {"A0": 4},
    ),
    Lacking(
        "side reaction",
        "further reaction",
        _CHAIN,
        _truth({"A": "-k1*A - r*A*B", "B": "k1*A - k2*B - r*A*B", "C": "k2*B + 2*r*A*B"}, r=0.5),
        _ABC,
        12,
        _CHARGES,
        {"A0": 4},
    ),
    Lacking(
        "diauxie",
        "growth on a second substrate",
        _CULTURE
        | _model(
            {"X": "mu*X", "S": "-mu*X/Y", "E": "a*mu*X"},
            {"x": "X", "s": "S", "e": "E"},
            {"X": 0.2, "S": "S0", "E": 0},
            mu_max=0.5,
            K=1.5,
            Y=0.2,
            a=2,
        ),
        _truth(
            {"X": "mu*X + 0.6*qE*X", "E": "a*mu*X - qE*X"}, define={"qE": "q*E/(0.3 + abs(E))/(1 + abs(S)/0.2)"}, q=0.2
        ),
        _XS | {"e": 0.05},
        20,
        _runs("S0", 8, 12),
        {"S0": 20},
    ),
    Lacking(
        "upkeep",
        "maintenance",
        _FED,
        _truth({"S": "-m*X*S/(0.01 + abs(S))"}, m=0.06),
        _XS,
        16,
        _runs("F", *[steps(0, 0.08, 4)] * 2),
        {"F": steps(0, 0.12, 4)},
    ),
    Lacking("dying", "death", _CULTURE, _truth({"X": "mu*X - kd*X"}, kd=0.04), _XS, 16, _runs("S0", 6, 10), {"S0": 20}),
    Lacking("unstable product", "decay", _STEP, _truth({"B": "k*A - kd*B"}, kd=0.05), _AB, 10, _CHARGES, {"A0": 4}),
    Lacking(
        "enzyme",
        "saturation",
        _STEP,
        _truth({"A": "-k*A/(1 + A/K)", "B": "k*A/(1 + A/K)"}, K=0.8),
        _AB,
        14,
        _CHARGES,
        {"A0": 4},
    ),
    Lacking(
        "poisoned",
        "inhibition",
        _STEP,
        _truth({"A": "-k*A/(1 + B/K)", "B": "k*A/(1 + B/K)"}, K=0.5),
        _AB,
        14,
        _runs("A0", 1, 3),
        {"A0": 5},
    ),
    Lacking(
        "adapting",
        "lag phase",
        _CULTURE,
        _truth(define={"mu": "where(t < lag, 0, mu_max)*S/(K + abs(S))"}, lag=3.1),
        {"x": 0.01, "s": 0.03},
        16,
        _runs("S0", 3, 6),
        {"S0": 10},
    ),
    Lacking(
        "pipe", "dead time", _ROOM, _truth({"T": "(20 - T + K*u(t - d))/tau"}, d=2.7), {"y": 0.1}, 40, _HEATING, _HOTTER
    ),
    Lacking("logger", "input that acts a row early", _ROOM, {"hold": "backward"}, {"y": 0.1}, 40, _HEATING, _HOTTER),
    Lacking(
        "controller",
        "input that acts a row late",
        _ROOM,
        _truth({"T": "(20 - T + K*u(t - 1))/tau"}),
        {"y": 0.1},
        40,
        _HEATING,
        _HOTTER,
    ),
    Lacking(
        "thermowell",
        "sensor with its own capacity",
        _model({"T": "(20 - T + K*u)/tau", "W": "(T - W)/6"}, {"y": "T", "z": "W"}, {"T": 20, "W": 20}, K=2, tau=4),
        _truth({"M": "(T - M)/m"}, {"M": 20}, observe={"y": "M"}, m=1.5),
        {"y": 0.1, "z": 0.1},
        40,
        _HEATING,
        _HOTTER,
    ),
    Lacking(
        "radiator",
        "heater or actuator with its own capacity",
        _model({"T": "(out - T + K*u)/tau"}, {"y": "T"}, {"T": 20}, K=2, tau=6),
        _truth({"T": "(out - T + K*H)/tau", "H": "(u - H)/m"}, {"H": "u"}, m=2),
        {"y": 0.1},
        60,
        _runs("u", *[steps(0, 5, 6)] * 2, out=steps(5, 20, 5)),
        _HOTTER | {"out": waves(-5, 10, 20)},
        61,
    ),
    Lacking(
        "brim",
        "overflow",
        _model({"h": "a*u - k*sqrt(h)"}, {"y": "h"}, {"h": 1}, a=0.5, k=0.5),
        _truth({"h": "where(h < top, a*u, 0) - k*sqrt(h)"}, top=5),
        {"y": 0.05},
        60,
        _runs("u", *[steps(0.5, 4, 6)] * 2),
        {"u": steps(0, 8, 8)},
        61,
    ),
    Lacking(
        "slide",
        "friction that follows the sign",
        _SPRING,
        _truth({"v": "u - c*v - k*x - F*tanh(v/0.01)"}, F=0.15),
        {"y": 0.02},
        30,
        _PUSHES,
        _HARDER,
        101,
    ),
    Lacking(
        "paddle",
        "quadratic drag",
        _SPRING,
        _truth({"v": "u - c*v - k*x - d*v*abs(v)"}, d=0.3),
        {"y": 0.02},
        30,
        _PUSHES,
        _HARDER,
        101,
    ),
    Lacking(
        "Duffing",
        "stiffening spring",
        _SPRING,
        _truth({"v": "u - c*v - k*x - b*x^3"}, b=0.4),
        {"y": 0.02},
        30,
        _PUSHES,
        _HARDER,
        101,
    ),
    Lacking(
        "ingot",
        "radiation",
        _model({"T": "-k*(T - air)"}, {"y": "T"}, {"T": "first"}, k=0.05, air=20),
        _truth({"T": "-k*(T - air) - r*((T + 273.15)^4 - (air + 273.15)^4)/1e8"}, r=0.01),
        {"y": 0.5},
        40,
        _runs("first", 300, 500),
        {"first": 800},
    ),
    Lacking(
        "patients",
        "covariate",
        _model({"C": "-k*C"}, {"y": "C"}, {"C": 10}, k=0.3),
        _truth({"C": "-k*(weight/70)^0.75*C"}),
        {"y": 0.1},
        10,
        _runs("weight", 45, 55, 62, 70, 81, 95),
        {"weight": 140},
        11,
    ),
]

_DRUG = _model({"G": "-ka*G", "C": "ka*G/V - k*C"}, {"y": "C"}, {"G": "dose", "C": 0}, ka=1.5, k=0.2, V=8)
_ESTER = _model({"E": "-k*E*W", "W": "-k*E*W", "P": "k*E*W"}, {"e": "E", "p": "P"}, {"E": "E0", "W": 3, "P": 0}, k=0.2)
_BROTH = {
    "reactions": {"growth": {"equation": "G -> Y*B + a*L", "rate": "q*G/(K + abs(G))*B"}},
    "observe": {"b": "B", "g": "G", "l": "L"},
    "initial": {"B": 0.5, "G": "G0", "L": 0},
    "parameters": {"q": 0.12, "K": 2, "Y": 0.3, "a": 0.6},
}
_CHEMOSTAT = _model(
    {"N": "(mu - D)*N", "R": "D*(20 - R) - mu*N/Y"}, {"n": "N", "r": "R"}, {"N": 2, "R": 10}, top=0.6, K=2, Y=0.4
) | {"define": {"mu": "top*R/(K + abs(R))"}}
_STIRRED = _model({"A": "q*(5 - A) - k*A", "B": "k*A - q*B"}, {"a": "A", "b": "B"}, {"A": 0, "B": 0}, k=0.08)
_HOUSE = _model({"Ti": "(Ta - Ti)/(R*C) + P/C"}, {"y": "Ti"}, {"Ti": 18}, R=5, C=4)
_MOTOR = _model({"w": "(g*volts - b*w)"}, {"y": "w"}, {"w": 0}, g=30, b=4)
_BUOY = _model({"z": "s", "s": "(f - c*s - k*(z - 1))/2"}, {"y": "z"}, {"z": 1, "s": 0}, c=1.0, k=9)
_BGL, _NR, _TANK = {"b": 0.05, "g": 0.15, "l": 0.1}, {"n": 0.06, "r": 0.1}, {"a": 0.03, "b": 0.03}
_DILUTIONS, _FLOWS = _runs("D", *[steps(0.05, 0.4, 12)] * 2), _runs("q", *[steps(0.02, 0.15, 18)] * 2)
_WEEKS = _runs("P", *[steps(0, 4, 8)] * 2, Ta=waves(0, 10, 24))
_WINTER, _SHOVES = {"P": steps(0, 9, 6), "Ta": waves(-15, 0, 24)}, _runs("f", *[steps(-6, 6, 5)] * 2)
_LOADS = _runs("E0", 1, 2.5)

UNSEEN = [
    Lacking(
        "tablet",
        "second compartment",
        _DRUG,
        _truth({"C": "ka*G/V - k*C - a*C + b*T", "T": "a*C - b*T"}, {"T": 0}, a=0.35, b=0.12),
        {"y": 0.04},
        24,
        _runs("dose", 50, 100),
        {"dose": 200},
        49,
    ),
    Lacking(
        "litter",
        "second pool",
        _model({"M": "-k*warmth*M"}, {"y": "M"}, {"M": "M0"}, k=0.02),
        _truth(
            {"M": "-k*warmth*M", "H": "-r*warmth*H"}, {"M": "0.7*M0", "H": "0.3*M0"}, observe={"y": "M + H"}, r=0.002
        ),
        {"y": 0.7},
        400,
        [{"M0": 100, "warmth": 1}, {"M0": 60, "warmth": 1.5}],
        {"M0": 150, "warmth": 2},
    ),
    Lacking(
        "adduct",
        "intermediate",
        _ESTER,
        _truth({"Z": "k*E*W - m*Z", "P": "m*Z"}, {"Z": 0}, m=0.5),
        {"e": 0.02, "p": 0.03},
        15,
        _LOADS,
        {"E0": 5},
    ),
    Lacking(
        "ester",
        "reverse step",
        _ESTER,
        _truth({"E": "-k*E*W + r*P", "W": "-k*E*W + r*P", "P": "k*E*W - r*P"}, r=0.1),
        {"e": 0.02, "p": 0.03},
        15,
        _LOADS,
        {"E0": 5},
    ),
    Lacking(
        "bypass",
        "further reaction",
        _CHAIN,
        _truth({"A": "-k1*A - r*A^2", "C": "k2*B + r*A^2"}, r=0.2),
        _ABC,
        12,
        _runs("A0", 1, 3),
        {"A0": 5},
    ),
    Lacking(
        "lactate",
        "growth on a second substrate",
        _BROTH,
        _truth({"B": "0.4*p*B*L/(1 + abs(L))", "L": "-p*B*L/(1 + abs(L))"}, p=0.02),
        _BGL,
        140,
        _runs("G0", 12, 20),
        {"G0": 35},
    ),
    Lacking(
        "chemostat",
        "maintenance",
        _CHEMOSTAT,
        _truth({"R": "D*(20 - R) - mu*N/Y - m*N*R/(0.02 + abs(R))"}, m=0.08),
        _NR,
        60,
        _DILUTIONS,
        {"D": steps(0.02, 0.5, 20)},
    ),
    Lacking("lysis", "death", _BROTH, _truth({"B": "-kd*B"}, kd=0.005), _BGL, 140, _runs("G0", 12, 20), {"G0": 35}),
    Lacking(
        "volatile product",
        "decay",
        _STIRRED,
        _truth({"B": "k*A - q*B - e*B"}, e=0.03),
        _TANK,
        120,
        _FLOWS,
        {"q": steps(0.005, 0.3, 30)},
    ),
    Lacking(
        "ethanol",
        "saturation",
        _DRUG,
        _truth({"C": "ka*G/V - k*C/(1 + C/Km)"}, Km=6),
        {"y": 0.08},
        30,
        _runs("dose", 40, 100),
        {"dose": 200},
        49,
    ),
    Lacking(
        "sour broth",
        "inhibition",
        _BROTH,
        {
            "reactions": {"growth": {"equation": "G -> Y*B + a*L", "rate": "q*G/(K + abs(G))*B/(1 + L/Ki)"}},
            "parameters": {"Ki": 6},
        },
        _BGL,
        160,
        _runs("G0", 12, 20),
        {"G0": 35},
    ),
    Lacking(
        "spores",
        "lag phase",
        _model({"N": "r*N*(1 - N/K)"}, {"y": "N"}, {"N": "N0"}, r=0.8, K=10),
        _truth({"N": "r*N*(1 - N/K)/(1 + 30*exp(-r*t))"}),
        {"y": 0.04},
        16,
        _runs("N0", 0.3, 1),
        {"N0": 0.05},
    ),
    Lacking(
        "district heat",
        "dead time",
        _HOUSE,
        _truth({"Ti": "(Ta - Ti)/(R*C) + P(t - d)/C"}, d=3.4),
        {"y": 0.08},
        96,
        _WEEKS,
        _WINTER,
        65,
    ),
    Lacking(
        "flow meter",
        "input that acts a row early",
        _STIRRED,
        {"hold": "backward"},
        _TANK,
        120,
        _FLOWS,
        {"q": steps(0.005, 0.3, 30)},
    ),
    Lacking(
        "drive",
        "input that acts a row late",
        _MOTOR,
        _truth({"w": "g*volts(t - 0.05) - b*w"}),
        {"y": 0.4},
        3,
        _runs("volts", *[steps(-5, 5, 0.5)] * 2),
        {"volts": steps(-12, 12, 0.7)},
        61,
    ),
    Lacking(
        "probe",
        "sensor with its own capacity",
        _STIRRED,
        _truth({"M": "(B - M)/m"}, {"M": 0}, observe={"b": "M"}, m=7),
        _TANK,
        120,
        _FLOWS,
        {"q": steps(0.005, 0.3, 30)},
    ),
    Lacking(
        "floor heating",
        "heater or actuator with its own capacity",
        _HOUSE,
        _truth({"Ti": "(Ta - Ti)/(R*C) + H/C", "H": "(P - H)/m"}, {"H": "P"}, m=4),
        {"y": 0.08},
        96,
        _WEEKS,
        _WINTER,
        65,
    ),
    Lacking(
        "weir",
        "overflow",
        _model({"V": "rain - k*V"}, {"y": "V"}, {"V": 20}, k=0.05),
        _truth({"V": "rain - k*V - w*max(V - top, 0)"}, w=0.3, top=45),
        {"y": 0.4},
        150,
        _runs("rain", *[steps(0, 6, 20)] * 2),
        {"rain": steps(0, 14, 25)},
        61,
    ),
    Lacking(
        "brushes",
        "friction that follows the sign",
        _MOTOR,
        _truth({"w": "g*volts - b*w - F*tanh(w/0.1)"}, F=15),
        {"y": 0.4},
        3,
        _runs("volts", *[steps(-5, 5, 0.5)] * 2),
        {"volts": steps(-12, 12, 0.7)},
        61,
    ),
    Lacking(
        "buoy",
        "quadratic drag",
        _BUOY,
        _truth({"s": "(f - c*s - k*(z - 1) - d*s*abs(s))/2"}, d=0.9),
        {"y": 0.015},
        25,
        _SHOVES,
        {"f": steps(-12, 12, 5)},
        101,
    ),
    Lacking(
        "mooring",
        "stiffening spring",
        _BUOY,
        _truth({"s": "(f - c*s - k*(z - 1) - b*(z - 1)^3)/2"}, b=3),
        {"y": 0.015},
        25,
        _SHOVES,
        {"f": steps(-12, 12, 5)},
        101,
    ),
    Lacking(
        "furnace",
        "radiation",
        _model({"T": "g*power - k*(T - 295)"}, {"y": "T"}, {"T": 295}, g=4, k=0.02),
        _truth({"T": "g*power - k*(T - 295) - r*(T^4 - 295^4)/1e10"}, r=0.4),
        {"y": 1.5},
        200,
        _runs("power", *[steps(0, 6, 40)] * 2),
        {"power": steps(0, 15, 60)},
        61,
    ),
    Lacking(
        "shelf life",
        "covariate",
        _model({"A": "-k*A", "B": "k*A"}, {"a": "A", "b": "B"}, {"A": 1, "B": 0}, k=0.1),
        _truth({"A": "-k*exp(0.4*(7 - pH))*A", "B": "k*exp(0.4*(7 - pH))*A"}),
        _AB,
        20,
        _runs("pH", 5, 6, 6.5, 7.5, 8),
        {"pH": 3.5},
        13,
    ),
]
