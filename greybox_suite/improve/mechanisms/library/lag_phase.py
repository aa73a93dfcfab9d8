"""Nothing happens at first: cells adapt, a tablet dissolves, a sample warms up."""

from collections.abc import Iterator

import numpy as np

from greybox_suite._display import in_words
from greybox_suite.improve.mechanisms.builders import scaled
from greybox_suite.improve.mechanisms.mechanism import Mechanism, Proposal
from greybox_suite.improve.mechanisms.site import Site, positive

NAME = "lag phase"
_MOST_RATES = 3


def propose(site: Site) -> Iterator[Proposal]:
    """For each flow that starts by itself, and for all conversions together."""
    if site.start_time is None or any(repair.mechanism == NAME for repair in site.now.others):
        return
    firsts = np.unique(site.path.run, return_index=True)[1]
    groups: list[tuple[tuple[str, int], ...]] = []
    for flow in site.flows:
        handle, state = site.handle(flow), next(iter(flow.shares))
        rates = np.abs(site.change(flow, state))
        is_driven = flow.variables & set(site.inputs) or not set(flow.shares) <= set(site.species)
        is_growth = any(flow.order_in(product) for product in site.products(flow))
        if handle and handle[1] > 0 and not is_driven and (is_growth or rates[firsts].max() > 0.5 * rates.max() > 0):
            groups.append((handle,))
    groups = list(dict.fromkeys(groups))[:_MOST_RATES]
    every = {handle for flow in site.flows if (handle := site.handle(flow)) and flow.variables & set(site.species)}
    if len(groups) > 1 and all(power > 0 for _, power in every):
        groups.append(tuple(handle for (handle,) in groups))
    for handles in groups:
        yield from _forms(site, handles)


def _forms(site: Site, handles: tuple[tuple[str, int], ...]) -> Iterator[Proposal]:
    lag, rates = site.name(f"lag_{handles[0][0]}"), in_words(name for name, _ in handles)
    elapsed = f"(t - {site.start_time:.12g})" if site.start_time else "t"
    gaps = [
        float(run.time[run.present.any(axis=1) & (run.time > run.time[0])].min(initial=np.inf) - run.time[0])
        for run in site.fit.runs
    ]
    first, family = min(*gaps, site.span), f"{NAME} of {rates}"
    forms = {
        "sharp": (f"where({elapsed} < {lag}, 0, 1)", f"starts only after a lag of {{{lag}}}"),
        "gradual": (f"(1 - exp(-{elapsed}/{lag}))", f"builds up over a lag phase of about {{{lag}}}"),
    }
    for form, (factor, how) in forms.items():
        says, parameters = f"The rate that {rates} sets {how}.", {lag: positive(0.5 * first)}
        addition = scaled(NAME, handles, factor, f"of {rates} ({form})", says, parameters)
        yield Proposal(addition, starts=({lag: 0.5 * first + 0.13 * site.span},), family=family)
    if site.biomasses:  # cells adapt along a logistic curve, as in the model of Baranyi and Roberts
        ramp = site.name(f"ramp_{handles[0][0]}")
        says = f"The rate that {rates} sets rises along an S-curve, which is half-way after a lag of {{{lag}}}."
        parameters = {lag: positive(0.15 * site.span), ramp: positive(0.05 * site.span)}
        factor = f"1/(1 + exp(({lag} - {elapsed})/{ramp}))"
        addition = scaled(NAME, handles, factor, f"of {rates} (S-shaped)", says, parameters, ("own time",))
        yield Proposal(addition, family=family)


MECHANISM = Mechanism(NAME, propose)
