"""What SBML means by its events, compartments and submodels: against closed forms and the SBML Test Suite."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import greybox_suite as gb

from .benchmarks import sbml_suite
from .shared import ROOT, needs_shared
from .test_import import DECAY, GROWING, T, event, math, petab, sbml

CASES, BAD = ROOT / "tests" / "inputs" / "sbml", ROOT / "tests" / "inputs" / "bad-imports"
WHOLE = np.arange(4.0)
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level="3"'


def simulated(path, times=WHOLE, **starts):
    return gb.simulate(gb.import_model(path).model.with_starts(starts), pd.DataFrame({"t": times}))


def fired(trigger, changes, delay=None, initially="true", from_trigger="true"):
    assignments = (
        f'<eventAssignment variable="{name}">{math(text)}</eventAssignment>' for name, text in changes.items()
    )
    return (
        f'<event useValuesFromTriggerTime="{from_trigger}"><trigger initialValue="{initially}" persistent="true">'
        f"{math(trigger)}</trigger>{f'<delay>{math(delay)}</delay>' if delay else ''}"
        f"<listOfEventAssignments>{''.join(assignments)}</listOfEventAssignments></event>"
    )


def plain(folder, values, rates, *events, rules=None):
    """A model of parameters alone."""
    parameters = (f'<parameter id="{name}" value="{value}" constant="false"/>' for name, value in values.items())
    listed = [f'<rateRule variable="{name}">{math(text)}</rateRule>' for name, text in rates.items()]
    listed += [
        f'<assignmentRule variable="{name}">{math(text)}</assignmentRule>' for name, text in (rules or {}).items()
    ]
    (folder / "m.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">'
        f"<listOfParameters>{''.join(parameters)}</listOfParameters><listOfRules>{''.join(listed)}</listOfRules>"
        f"<listOfEvents>{''.join(events)}</listOfEvents></model></sbml>"
    )
    return folder / "m.xml"


def edited(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path


@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [
        ("negpow", "y", [0, 4, 8, 12]),
        ("dose_at_sample", "A", [0, 0, 10, 10]),
        ("t0_param", "A", [0, 0, 0, 0]),
        ("neg_param", "A", [10, 10, 10, 10]),
        ("cutoff", "X", 0.5 * np.exp(WHOLE)),
        ("swap", "A", [1, 1, 2, 2]),
        ("swap", "B", [2, 2, 1, 1]),
    ],
)
def test_the_small_cases_after_saving(file, name, expected, tmp_path):
    model = gb.save(gb.import_model(CASES / f"{file}.xml"), tmp_path)
    assert list(gb.simulate(model, pd.DataFrame({"t": WHOLE}))[name]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("initially", ["true", "false"])
@pytest.mark.parametrize("delay", [None, "1", "lag"])
@pytest.mark.parametrize("comparison", [">", ">="])
def test_a_trigger_fires_when_it_turns_true_whether_its_time_is_a_number_or_not(comparison, delay, initially, tmp_path):
    def dosed(time):
        dose = fired(f"time {comparison} {time}", {"A": "A + 10"}, delay, initially, "false")
        return plain(tmp_path, {"A": 1, "on": -5, "lag": 1}, {"A": "0"}, dose)

    for on in (-1, 0, 2):
        is_true_at_start = on < 0 or (on == 0 and comparison == ">=")
        due = max(on, 0) + bool(delay)
        after = due <= WHOLE if delay or is_true_at_start or comparison == ">=" else due < WHOLE
        expected = np.where(after & (initially == "false" or not is_true_at_start), 11, 1)
        assert list(simulated(dosed(on))["A"]) == list(simulated(dosed("on"), on=on)["A"]) == list(expected)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        # Both see A = 1.5, the second through the rule.
        ([fired("time >= on", {"A": "0"}), fired("time >= 1.5", {"B": "twice"})], [0, 0, 3, 3]),
        ([fired("time >= on", {"A": "0"}), fired("time >= 2.5", {"B": "twice"})], [0, 0, 0, 2]),
        ([fired("time >= 1", {"B": "twice"}, delay="1.5")], [0, 0, 0, 2]),
        ([fired("time >= 1", {"B": "twice"}, delay="1.5", from_trigger="false")], [0, 0, 0, 5]),
        ([fired("time >= 2", {"B": "late"})], [0, 0, 7, 7]),
        ([fired("time >= 0", changes, initially="false") for changes in ({"A": "4"}, {"B": "twice + 1"})], [1] * 4),
    ],
)
def test_which_values_an_event_uses(events, expected, tmp_path):
    values = {"A": 0, "B": 0, "on": 1.5, "twice": 0, "late": 0}
    rules = {"twice": "2*A", "late": "piecewise(7, time >= 2, 0)"}
    assert list(simulated(plain(tmp_path, values, {"A": "1"}, *events, rules=rules))["B"]) == pytest.approx(expected)


@pytest.mark.parametrize("initially", ["true", "false"])
@pytest.mark.parametrize("start", [0.1, 0.5, 0.9, 2])
def test_a_state_is_emptied_only_when_it_falls_through_the_level(start, initially, tmp_path):
    times, emptied = np.linspace(0, 5, 26), fired("X < level", {"X": "0"}, initially=initially)
    path = plain(tmp_path, {"X": start, "level": 1}, {"X": "(2 - time)*X"}, emptied)
    free = start * np.exp(2 * times - times**2 / 2)
    has_fallen = (free < 1) & (np.maximum.accumulate(free) > 1)
    expected = np.where(has_fallen | (start < 1 and initially == "false"), 0, free)
    assert list(simulated(path, times)["X"]) == pytest.approx(expected, rel=1e-5)


def test_a_condition_can_make_a_trigger_true_from_the_start():
    problem = gb.import_model(CASES / "event_at_zero_by_condition" / "p.yaml")
    assert not gb.simulate(problem.model, problem.data)["y"].any()


def test_an_event_at_the_start_precedes_a_measurement_at_zero(tmp_path):
    dose = event("time >= 0", "A", "5").replace('initialValue="true"', 'initialValue="false"')
    problem = gb.import_model(petab(tmp_path, {"more": dose}, measurement={"time": [0, 2]}))
    assert list(gb.simulate(problem.model, problem.data)["y"]) == pytest.approx([5, 5 * np.exp(-1)])
    with pytest.raises(gb.DataError, match="event e, before a measurement at or next to zero"):
        gb.import_model(
            petab(tmp_path, {"more": dose}, measurement={"time": [0, 2], "preequilibrationConditionId": "=c"})
        )


def test_a_uniform_prior_holds_against_the_nominal_value():
    problem = gb.import_model(CASES / "uniform_prior" / "p.yaml")
    assert gb.fit(problem.model, problem.data).estimates["k"] == 2 and "k starts at 2" in problem.notes[0]


def test_a_condition_may_be_called_total(tmp_path):
    names = ["total", "mean"]
    problem = gb.import_model(
        petab(tmp_path, condition={"conditionId": names}, measurement={"simulationConditionId": names})
    )
    assert gb.fit(problem.model, problem.data, starts=1).to_dict()["runs"] == names
    assert gb.fit(gb.save(problem, tmp_path), tmp_path / "data.csv", starts=1).to_dict()["runs"] == names


def test_a_missing_size_is_accepted_only_where_it_cancels(tmp_path):
    with pytest.raises(gb.ModelError, match="compartment V has no size"):
        gb.import_model(CASES / "nosize.xml")
    with pytest.raises(gb.ModelError, match="compartment V has no size"):
        gb.import_model(edited(sbml(tmp_path, law="k*A"), 'size="2"', ""))
    path = edited(sbml(tmp_path), 'size="2"', "")
    assert list(simulated(path, T)["A"]) == pytest.approx(DECAY, rel=1e-6)
    assert any("V has no size" in note for note in gb.import_model(path).notes)


def test_a_constant_species_is_diluted_by_a_growing_compartment(tmp_path):
    path = sbml(tmp_path, more=GROWING, constant="false")
    edited(path, 'boundaryCondition="false" constant="false"', 'boundaryCondition="true" constant="true"')
    assert list(simulated(path, T)["A"]) == pytest.approx(6 / (2 + T))


def test_a_condition_gives_the_concentration_in_a_growing_compartment(tmp_path):
    conditions = {"conditionId": ["low", "usual"], "A": [0.5, None]}
    measurement = {"simulationConditionId": conditions["conditionId"], "time": 2}
    problem = gb.import_model(
        petab(tmp_path, {"more": GROWING, "constant": "false"}, condition=conditions, measurement=measurement)
    )
    expected = np.outer([0.5, 3], [1, np.exp(-1) / 2]).ravel()
    assert list(gb.simulate(problem.model, problem.data)["y"]) == pytest.approx(expected, rel=1e-6)


def test_a_species_with_a_rate_rule_is_diluted_by_an_event_that_changes_the_rule_of_its_compartment(tmp_path):
    rules = f'<assignmentRule variable="V">{math("8*k")}</assignmentRule><rateRule variable="A">{math("1")}</rateRule>'
    path = sbml(tmp_path, more=f"<listOfRules>{rules}</listOfRules>{event('time > 1.5', 'k', '2*k')}", constant="false")
    edited(path, 'boundaryCondition="false"', 'boundaryCondition="true"')
    assert list(simulated(path)["A"]) == pytest.approx([3, 4, 2.75, 3.75])


def composed(folder, definitions, *parts):
    (folder / "whole.xml").write_text(
        f'<?xml version="1.0" encoding="UTF-8"?><sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" {COMP} '
        f'version="2"><model id="whole">{submodels(*parts)}</model>{definitions}</sbml>'
    )
    return folder / "whole.xml"


def submodels(*parts):
    listed = (f'<comp:submodel comp:id="s{n}" comp:modelRef="{part}"/>' for n, part in enumerate(parts))
    return f"<comp:listOfSubmodels>{''.join(listed)}</comp:listOfSubmodels>"


def external(source, model="m"):
    return (
        '<comp:listOfExternalModelDefinitions><comp:externalModelDefinition comp:id="part" '
        f'comp:source="{source}" comp:modelRef="{model}"/></comp:listOfExternalModelDefinitions>'
    )


def test_submodels_are_flattened(tmp_path):
    declared = edited(sbml(tmp_path), 'level="3"', COMP)
    assert list(simulated(declared, T)["A"]) == pytest.approx(DECAY, rel=1e-6)
    folder = tmp_path / "with a space"
    folder.mkdir()
    table = simulated(composed(folder, external(sbml(folder).name), "part", "part"), T)
    assert list(table["s0__A"]) == list(table["s1__A"]) == pytest.approx(DECAY, rel=1e-6)


DOUBLED = "".join(
    f'<comp:modelDefinition id="d{n}">{submodels(f"d{n + 1}", f"d{n + 1}")}</comp:modelDefinition>' for n in range(40)
)


@pytest.mark.parametrize(
    ("definitions", "part", "said"),
    [
        (external("scheme://elsewhere/m.xml"), "part", "Nothing is downloaded"),
        (external("absent.xml"), "part", "absent.xml: cannot read"),
        (external("m.xml"), "part", "m.xml: it has a DOCTYPE"),
        (external("whole.xml", "whole"), "part", "submodel of itself"),
        ("", "unknown", "submodels cannot be joined"),
        (f"<comp:listOfModelDefinitions>{DOUBLED}</comp:listOfModelDefinitions>", "d0", "limit of 1000 submodels"),
    ],
    ids=["address", "absent", "doctype", "circle", "unknown", "doubling"],
)
def test_bad_submodels(definitions, part, said, tmp_path):
    edited(sbml(tmp_path), "?>", "?><!DOCTYPE sbml>")
    with pytest.raises(gb.ModelError, match=said):
        gb.import_model(composed(tmp_path, definitions, part))


@pytest.mark.parametrize(
    ("file", "said"),
    [
        ("nocomp.xml", 'the species A is in "k", which is not a compartment'),
        ("nested.xml", "reaction r0: a formula of more than 100,000 terms"),
        ("inf/p.yaml", "p.tsv, row 2: nominalValue must be a finite number"),
        ("prior/p.yaml", "p.tsv, row 2: the prior of k is on the scale log10, where 1000 is too large"),
    ],
)
def test_bad_files_get_a_message(file, said):
    with pytest.raises(gb.GreyboxError, match=said):
        gb.import_model(BAD / file)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('species="B"', 'species="k"', '"k" is not a species'),
        ('parameter id="t"', 'parameter id="A"', '"A" is defined twice'),
        ("</model>", f"{event('time > 1', 'r', '0')}</model>", "a change of r"),
        ("</model>", GROWING.replace('"V"', '"r"') + "</model>", '"r" is a reaction'),
        ("<ci> k </ci>", "<apply><not/>" * 900 + "<true/>" + "</apply>" * 900, "nested so deeply"),
    ],
    ids=["species", "twice", "event", "rule", "deep"],
)
def test_invalid_sbml_gets_a_message(old, new, said, tmp_path):
    with pytest.raises(gb.ModelError, match=said):
        gb.import_model(edited(sbml(tmp_path), old, new))


@pytest.mark.parametrize(
    ("kind", "numbers", "said"),
    [("uniform", "2000;3000", "leaves no value"), ("logNormal", "0;1e200", "finite standard deviation")],
)
def test_bad_priors(kind, numbers, said, tmp_path):
    with pytest.raises(gb.DataError, match=said):
        gb.import_model(petab(tmp_path, parameter={"objectivePriorType": kind, "objectivePriorParameters": numbers}))


def test_long_chains_of_rules(tmp_path):
    def chained(length):
        rules = {"p0": "A"} | {f"p{n + 1}": f"p{n}" for n in range(length)}
        values = dict.fromkeys(["A", *rules], 1)
        return plain(tmp_path, values, {"A": f"-p{length}"}, fired("A < 0.1", {"A": "0"}), rules=rules)

    assert gb.import_model(chained(900)).model.states == ("A",)
    with pytest.raises(gb.ModelError, match="chain of rules longer than the limit"):
        gb.import_model(chained(3000))


@needs_shared
def test_a_sample_of_the_sbml_test_suite():
    needed = ["01117", "01505", "01779", "01165", "01167"]  # compartments that change, and submodels in other files
    assert [sbml_suite.outcome(case) for case in needed] == [("right", "")] * len(needed)
    kinds = Counter(sbml_suite.outcome(case)[0] for case in sbml_suite.cases()[::15])
    assert not kinds["wrong"] and kinds["right"] >= 30


@needs_shared
@pytest.mark.study
def test_no_case_of_the_sbml_test_suite_is_silently_wrong():
    outcomes = {case: sbml_suite.outcome(case) for case in sbml_suite.cases()}
    assert not {case: said for case, (kind, said) in outcomes.items() if kind == "wrong"}
    assert sum(kind == "right" for kind, _ in outcomes.values()) >= 501
