"""Reference values beside those obtained, for every set of the reference data.

python -m tests.benchmarks.references
"""

import tomllib

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.optimize import least_squares

import greybox_suite as gb

from ..shared import BATCH, DATA, MODELS, ROOT
from . import nist

HEATER = DATA / "tclab" / "tclab_sine_test_5min_period.csv"

# Each check gives rows of (quantity, reference, obtained, allowed difference). The last is None where a published
# figure comes from another model. A reference is published, unless the row is marked by one of these two.


def _computed(*rows):
    """The reference was computed for this project, by a separate implementation."""
    return [(*row, "computed") for row in rows]


def _expected(*rows):
    """What we ask of the result ourselves. It is tested, and is no reference value."""
    return [(*row, "expected") for row in rows]


def _near(fit, share, **published):
    return [(name, value, fit.estimates[name], share * abs(value)) for name, value in published.items()]


def _squares(fit):
    """The sum of squares of a fit with one noise level."""
    return fit.n_obs * fit.parameters["estimate"].filter(regex="^sd").iloc[0] ** 2


def bioreactor_constant_rate():
    fit = gb.fit(MODELS / "bioreactor_constant.toml", BATCH)
    tracked = gb.track(fit, "mu")
    return [
        *_computed(("log-likelihood", 328.06, fit.loglik, 0.05)),
        *_near(fit, 0.02, mu=0.68548, X_0=0.96973, sigma_X=0.18411, sigma_S=0.22206),
        *_computed(("log-likelihood, rate tracked", 358.8, tracked.fit.loglik, 0.05)),
        ("diffusion of the rate", 0.12276, tracked.diffusion, 0.05 * 0.12276),
    ]


def bioreactor_true_law():
    model = gb.Model.load(MODELS / "bioreactor_haldane.toml")
    fit, ctsm = gb.fit(model, BATCH), gb.fit(model.fix({"K2": 0.5}), BATCH)
    aiba = gb.fit(model.replace("mu", "mu_max*S/(K1 + S)*exp(-K2*S)"), BATCH)
    return [
        *_computed(("log-likelihood", 389.86, fit.loglik, 0.05)),
        *_near(fit, 0.02, mu_max=1.0305, K1=0.037929, K2=0.54211, X_0=1.0148),
        *_computed(("log-likelihood, Aiba's law", 389.02, aiba.loglik, 0.05)),
        ("log-likelihood, K2 = 0.5", 388.48, ctsm.loglik, 0.02),
        *((f"{name}, K2 = 0.5", *rest) for name, *rest in _near(ctsm, 0.005, mu_max=1.0022, K1=0.031629, S_0=0.23835)),
    ]


def armadillo():
    fit = gb.fit(MODELS / "armadillo.toml", pd.read_csv(DATA / "armadillo" / "armadillo_data_H2.csv")[:-1])
    return [
        ("log-likelihood", 331.0576, fit.loglik, 1e-3),
        *_near(fit, 1e-3, Ro=0.017593, Ri=0.001984, Cw=169.597 * 86400, Ci=18.946 * 86400, sd_T_int=0.034325),
        *(
            (f"se of {name}", se, fit.parameters.loc[name, "se"], 0.07 * se)
            for name, se in (("Ro", 9.27e-4), ("Ri", 7.5e-5))
        ),
    ]


def office_building():
    fit = gb.fit(MODELS / "flexhouse_ti.toml", DATA / "bacher_prbs1" / "inputPRBS1.csv")
    return _computed(
        ("log-likelihood", 2479.23, fit.loglik, 0.01), *_near(fit, 1e-3, Ci=2.0709, Ria=5.2835, Aw=8.008, sd_yTi=0)
    )


def nile():
    table = pd.read_csv(DATA / "nile" / "nile.csv")
    gaps = table.assign(volume=table["volume"].mask((table.index // 20).isin([1, 3])))
    rows = []
    for data, remark, level, noise in ((table, "", 1469.1, 15099), (gaps, ", with gaps", 685.8, 17899.8)):
        estimates = gb.fit(MODELS / "nile.toml", data).estimates
        rows.append((f"level variance{remark}", level, estimates["sigma_level"] ** 2, 1e-3 * level))
        rows.append((f"noise variance{remark}", noise, estimates["sd_volume"] ** 2, 1e-3 * noise))
    return rows


def alpha_pinene():
    fit = gb.fit(MODELS / "pinene.toml", DATA / "alpha_pinene" / "bates_watts_pinene.csv")
    return [("sum of squares", 19.8721, _squares(fit), 2e-4)]


def _kinetics(name, drift, count, define=None):
    model = gb.Model(
        drift=drift,
        define=define,
        observe={state: state for state in drift},
        initial={state: int(state == "y1") for state in drift},
        parameters={f"k{j + 1}": {"start": 1, "min": 0} for j in range(count)},
        diffusion=0,
        noise="sd",
    )
    return gb.fit(model, DATA / name / f"{name}.csv")


def gas_oil():
    fit = _kinetics("cops_gasoil", {"y1": "-(k1 + k3)*y1^2", "y2": "k1*y1^2 - k2*y2"}, 3)
    return [("sum of squares", 5.2366e-3, _squares(fit), 1e-7)]


def methanol():
    drift = {
        "y1": "-(2*k2 - k1*y2/D + k3 + k4)*y1",
        "y2": "k1*y1*(k2*y1 - y2)/D + k3*y1",
        "y3": "k1*y1*(y2 + k5*y1)/D + k4*y1",
    }
    fit = _kinetics("cops_methanol", drift, 5, {"D": "(k2 + k5)*y1 + y2"})
    return [
        ("sum of squares", 9.02229e-3, _squares(fit), 1e-7),
        *_expected(("parameters on a bound", 1, fit.parameters["at_bound"].sum(), 0)),
    ]


def heater_model():
    return gb.Model(
        time="Time",
        inputs=["Q1"],
        drift={"Th": "(Ua*(Tamb - Th) + Ub*(Ts - Th) + 0.032*Q1)/CpH", "Ts": "Ub*(Th - Ts)/CpS"},
        observe={"T1": "Ts"},
        initial={"Th": "Tamb", "Ts": "Tamb"},
        constants={"Tamb": 22.2},
        parameters={
            name: {"start": start, "min": 0} for name, start in (("Ua", 0.1), ("Ub", 0.1), ("CpH", 5), ("CpS", 1))
        },
        diffusion=0,
    )


def _heater_misses(values, step):
    table, (ua, ub, heater, sensor) = pd.read_csv(HEATER), values
    rates = np.array([[-(ua + ub) / heater, ub / heater], [ub / sensor, -ub / sensor]])
    states = [np.zeros(2)]
    for h, before, after in zip(np.diff(table["Time"]), table["Q1"], table["Q1"][1:], strict=False):
        states.append(step(rates, states[-1], h, np.array([0.032 / heater, 0]), before, after))
    return np.array(states)[:, 1] + 22.2 - table["T1"]


def _least_squares(fit, step):
    return 2 * least_squares(_heater_misses, list(fit.estimates.values())[:4], args=(step,), max_nfev=20).cost


def _backward_euler(fit):
    """The published figure comes from this scheme, which takes each interval's input from its end."""
    return _least_squares(fit, lambda a, x, h, b, _, u: np.linalg.solve(np.eye(2) - h * a, x + h * b * u))


def _exactly(fit):
    return _least_squares(
        fit, lambda a, x, h, b, u, _: x + np.linalg.solve(a, (expm(a * h) - np.eye(2)) @ (a @ x + b * u))
    )


def heater_board():
    fit = gb.fit(heater_model(), HEATER)
    return [
        ("sum of squares, our estimates polished under backward Euler", 53.77, _backward_euler(fit), 0.01),
        *_computed(("sum of squares, integrated exactly (by scipy)", _exactly(fit), _squares(fit), 1e-3)),
        *_near(fit, 0.005, Ua=0.0417),
        *_expected(("parameters named as not determined", 3, fit.parameters["se"].isna().sum(), 0)),
    ]


def yeast_model():
    """Overflow metabolism: glucose uptake beyond the oxygen capacity becomes ethanol, which is consumed later."""
    starts = {"qS_max": 1, "q_crit": 0.3, "qE_max": 0.2, "Y_ox": 0.5, "Y_ethanol": 0.4, "Y_on_ethanol": 0.6}
    return gb.Model(
        time="t_h",
        run="run",
        inputs=["F"],
        drift={
            "X": "(Y_ox*q_ox + 0.05*(qS - q_ox) + Y_on_ethanol*qE - F/V)*X",
            "S": "F*(200 - S)/V - qS*X",
            "E": "(Y_ethanol*(qS - q_ox) - qE)*X - F*E/V",
            "V": "F",
        },
        define={"qS": "qS_max*S/(0.1 + S)", "q_ox": "min(qS, q_crit)", "qE": "qE_max*E/(0.1 + E)*(1 - q_ox/q_crit)"},
        observe={"cX": "X", "cS": "S", "cE": "E"},
        initial={"V": 0.5, "E": 0},
        parameters={name: {"start": start, "min": 0} for name, start in starts.items()} | {"S_0": {"min": 0}},
        diffusion=0,
    )


def yeast():
    """The published figures are of a fuller model, so they only show whether ours are plausible."""
    table = pd.read_csv(DATA / "yeast_fedbatch" / "tidy.csv")
    fit, first_day = gb.fit(yeast_model(), table), gb.fit(yeast_model(), table.query("t_h < 10"))
    errors = [
        (f"RMSE of {name}", value, fit.estimates[f"sd_{name}"], None)
        for name, value in (("cX", 0.45), ("cS", 0.40), ("cE", 0.39))
    ]
    return [
        *_expected(*(plausible := _near(fit, 0.15, qS_max=1.58, Y_ox=0.54))),
        *((*row[:3], None) for row in plausible),
        *errors,
        ("RMSE of cX, first day only", 0.45, first_day.estimates["sd_cX"], None),
    ]


def cascaded_tanks():
    table = pd.read_csv(DATA / "cascaded_tanks" / "tanks.csv")
    fitted, test = (table[["t", f"u{part}", f"y{part}"]].set_axis(["t", "u", "y"], axis=1) for part in ("Est", "Val"))
    errors = gb.analyse_residuals(gb.fit(ROOT / "case_studies" / "tanks" / "overflow.toml", fitted), test).errors
    error = errors["simulation_rmse"].iloc[-1]
    return [
        ("test simulation RMSE, with overflow", 0.18, error, None),
        *_expected(("that is below the neural model's 0.33", 1, error < 0.33, 0)),
    ]


def puromycin():
    model, path = MODELS / "puromycin.toml", DATA / "puromycin" / "Puromycin.csv"
    treated = gb.fit(model, pd.read_csv(path).query("state == 'treated'"))
    both, completed = gb.validate(model, path, ["state"]), gb.complete(model, path, ["state"])
    return [
        *_near(treated, 3e-4, Vm=212.7, K=0.06412),
        *(
            (f"se of {name}", se, treated.parameters.loc[name, "se"], 3e-4 * se)
            for name, se in (("Vm", 6.947), ("K", 0.008281))
        ),
        *_computed(
            ("sum of squares, common", 7276.5, 23 * both.rms_before**2, 0.1),
            ("sum of squares, Vm by state", 2240.9, 23 * completed.rms_after**2, 0.1),
            ("sum of squares, both by state", 2055.1, 23 * both.rms_after**2, 0.1),
        ),
    ]


def co2_uptake():
    model, folder = gb.Model.load(MODELS / "co2_uptake.toml"), DATA / "co2_uptake"
    completed = gb.complete(
        model, folder / "co2_uptake.csv", ["Type", "Treatment"], interactions=True, vary=["Asym", "lrc"], select="none"
    )
    keys = model.to_dict()
    keys["parameters"] = {name: {"start": start, "per_run": True} for name, start in keys["parameters"].items()}
    estimates = gb.fit(gb.Model(**keys), folder / "co2_uptake.csv").estimates
    plants = pd.read_csv(folder / "reference_per_plant.csv", index_col="Plant")
    worst = max(abs(estimates[f"{name}[{plant}]"] / value - 1) for (plant, name), value in plants.stack().items())
    return [
        ("log-likelihood, covariate model", -199, completed.fit.loglik, 0.5),
        *_expected(("largest relative miss, per-plant fits", 0, worst, 0.005)),
    ]


def hald_cement():
    table = pd.read_csv(DATA / "hald_cement" / "cement.csv").assign(one=1)
    result = gb.compare(table[["one", "x1", "x2"]], table[["one", "x1", "x2", "x3", "x4"]], table["y"])
    return [*_computed(("R_C", 0.8391, result.rc, 1e-4)), *_expected(("degrees of freedom", 8, result.df, 0))]


def noncentral_f():
    limits = 5 * np.array(gb.critical_ratio_interval(50.138932, 5, 144, alpha=0.05))
    return [
        ("lower limit, from MBESS", 168.8234, limits[0], 1e-3),
        ("upper limit, from MBESS", 337.9878, limits[1], 1e-3),
    ]


def _with_errors(fit, loglik, share, errors=None, **values):
    rows = [(f"se of {name}", se, fit.parameters.loc[name, "se"], 0.005 * se) for name, se in (errors or {}).items()]
    return [("log-likelihood", loglik, fit.loglik, 1e-3), *_near(fit, share, **values), *rows]


def _changed(name, **keys):
    return gb.Model(**gb.Model.load(MODELS / f"{name}.toml").to_dict() | keys)


def _with_remark(remark, rows):
    return [(f"{quantity}, {remark}", *rest) for quantity, *rest in rows]


def sampled_fed_batch():
    fit = gb.fit(MODELS / "fedbatch_withdrawals.toml", DATA / "fedbatch_withdrawals" / "samples.csv")
    return _near(fit, 1e-3, mu_max=0.3, Ks=0.15, Ki=2, Yxs=1.85, Yxp=0.82151)


def phenobarbital_without_effects():
    keys = tomllib.loads((MODELS / "phenobarbital.toml").read_text())
    keys["parameters"] = {name: {"start": keys["parameters"][name]["start"], "min": 0} for name in ("CL", "V")}
    model = gb.Model(**keys | {"noise": {}, "constants": {"theta": 0}})
    fit = gb.fit(model, DATA / "phenobarbital" / "Phenobarb.csv")
    return _computed(*_with_errors(fit, -479.3105, 1e-4, CL=0.0049406, V=0.99933))


def soybean():
    path, given = DATA / "soybean" / "Soybean.csv", _changed("soybean").to_dict()["parameters"]
    rows = _with_errors(
        gb.fit(_changed("soybean"), path), -506.557123, 1e-4, {"K": 0.661}, K=16.2434, sd_weight=0.36973
    )
    for sd, loglik in (("b", -919.794093), ("b*x", -496.996715), ("b*x^p", -486.474103)):
        model = _changed("soybean", noise={"weight": sd}, parameters=given | {"b": {"start": 1, "min": 0}, "p": 1})
        rows += _with_remark(f"normal with sd {sd}", _with_errors(gb.fit(model, path), loglik, 0))
    return _computed(*rows)


def influenza():
    path = DATA / "influenza" / "influenza.csv"
    fit, poisson = (
        gb.fit(_changed("influenza", **keys), path) for keys in ({}, {"noise": {"in_bed": {"distribution": "poisson"}}})
    )
    return _computed(
        *_with_errors(fit, -60.835014, 2e-4, {"beta": 0.0417}, beta=1.72664, gamma=0.54105, size_in_bed=11.974),
        *_with_remark("Poisson", _with_errors(poisson, -76.289077, 1e-4, beta=1.68944)),
    )


def tobin():
    fit = gb.fit(MODELS / "tobin.toml", DATA / "tobin" / "tobin.csv")
    return _computed(
        *_with_errors(fit, -28.940133, 1e-4, {"b0": 16.08}, b0=15.1449, b1=-0.129059, b2=-0.0455417, sd_durable=5.57254)
    )


def stack_loss():
    table = pd.read_csv(DATA / "stack_loss" / "stackloss.csv").iloc[:, -4:].set_axis(["u", "v", "w", "y"], axis=1)
    model = gb.Model(
        inputs=["u", "v", "w"],
        observe={"y": "a + b*u + c*v + d*w"},
        noise={"y": {"distribution": "student"}},
        parameters=dict.fromkeys("abcd", 0),
    )
    values = {"a": -40.0681, "b": 0.857091, "c": 0.745269, "d": -0.115125, "sd_y": 2.02453}
    return _computed(*_with_errors(gb.fit(model, table), -51.423337, 1e-4, **values))


def orange_trees():
    fit = gb.fit(MODELS / "orange_trees.toml", DATA / "orange_trees" / "Orange.csv")
    values = {"A": 192.053, "middle": 727.906, "scale": 348.073, "spread_A": 31.646, "sd_circumference": 7.8430}
    return _computed(*_with_errors(fit, -131.571885, 2e-4, {"A": 15.66, "spread_A": 10.26}, **values))


def sleep_study():
    path = DATA / "sleep_study" / "sleepstudy.csv"
    fit, apart = (gb.fit(_changed("sleep_study", **keys), path) for keys in ({}, {"correlated": None}))
    values = {"rested": 251.405, "slope": 10.4673, "spread_rested": 23.781, "spread_slope": 5.7168}
    own = fit.run_values()["estimate"]
    return _computed(
        *_with_errors(fit, -875.969672, 2e-4, {"rested": 6.632, "slope": 1.502}, **values),
        ("corr_rested_slope", 0.0813, fit.estimates["corr_rested_slope"], 2e-4),
        *(
            (f"effect on {name} in 308", b, own[name, "308"] - fit.estimates[name], 3e-3)
            for name, b in (("rested", 2.816), ("slope", 9.076))
        ),
        *_with_remark("uncorrelated", _with_errors(apart, -876.001628, 0)),
    )


def phenobarbital():
    """NONMEM's, by FOCE with interaction."""
    fit = gb.fit(MODELS / "phenobarbital.toml", DATA / "phenobarbital" / "Phenobarb.csv")
    return _with_errors(
        fit, -435.5735, 2e-3, CL=0.0046956, V=0.98426, theta=0.1589, spread_CL=0.1713, spread_V=0.1671, b=0.11507
    )


CHECKS = [
    *(bioreactor_constant_rate, bioreactor_true_law, armadillo, office_building, nile, alpha_pinene, gas_oil, methanol),
    *(heater_board, yeast, cascaded_tanks, puromycin, co2_uptake, hald_cement, noncentral_f),
    *(sampled_fed_batch, phenobarbital_without_effects, soybean, influenza, tobin, stack_loss),
    *(orange_trees, sleep_study, phenobarbital),
]


def main():
    tables = {"published": [], "computed": [], "for another model": []}
    for check in CHECKS:
        for quantity, reference, obtained, allowed, *mark in check():
            kind = mark[0] if mark else "for another model" if allowed is None else "published"
            verdict = (
                "" if allowed is None else f" {allowed:.2g}{' MISSED' * bool(abs(obtained - reference) > allowed)} |"
            )
            row = f"| {quantity} | {reference:.9g} | {obtained:.9g} |{verdict}"
            tables.get(kind, []).append((check.__name__.replace("_", " "), row))
    for kind, rows in tables.items():
        headers = ["data", "quantity", kind, "obtained", *["tolerance"] * (kind != "for another model")]
        print(f"\n| {' | '.join(headers)} |\n{'|---' * len(headers)}|")
        for position, (name, row) in enumerate(rows):
            print(f"| {name * (not position or name != rows[position - 1][0])} {row}")
    results = pd.DataFrame(
        {(name, start + 1): nist.digits(name, start) for name in nist.FORMULAS for start in (0, 1)}
    ).T
    for column, (quantity, needed) in enumerate((("estimates", 4), ("standard errors", 3))):
        misses = ", ".join(
            f"{name} from start {start} ({digits:.1f})"
            for (name, start), digits in results[column].items()
            if not digits >= needed
        )
        print(
            f"\nNIST, {len(results)} fits: {quantity} to {needed} digits in "
            f"{(results[column] >= needed).sum()}{'; missed: ' * bool(misses)}{misses}"
        )


if __name__ == "__main__":
    main()
