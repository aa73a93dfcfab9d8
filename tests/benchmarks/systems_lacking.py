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

UNSEEN = []
