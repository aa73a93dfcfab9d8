"""The first fits of the user's model, with diffusion and without, from which the search grows."""

from collections.abc import Sequence
from dataclasses import dataclass

from greybox_suite._crew import shared, soon, wait_for
from greybox_suite.describe.model.edits import declares_diffusion, is_ode, to_ode, to_sde
from greybox_suite.describe.model.model import Model
from greybox_suite.errors import NumericalError
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.fitting import fit
from greybox_suite.improve.discovery.candidates import Account, Candidate
from greybox_suite.improve.discovery.repairs import History
from greybox_suite.improve.discovery.terms import unmeasured_amounts
from greybox_suite.improve.troubles.disturbance import NoDiffusion
from greybox_suite.read.data.runs import Run

from .search.node import Node
from .search.score import Scorer
from .search.second_look import as_ode
from .search.supplied import OfferedModels
from .search.tree import Tree
from .settings import Settings

_OTHER_PLACES = 12  # besides the screened pairs of term and variable: two kinds of state, and ten sorts of term


@dataclass(frozen=True, eq=False)
class Beginning:
    """`model` is the user's, as it was written."""

    model: Model
    runs: Sequence[Run]
    robust: bool
    settings: Settings

    fingerprint = None  # a search has only one

    @property
    def _has_two_forms(self) -> bool:
        return bool(self.model.states) and not self.settings.is_network

    def tree(self, offered: OfferedModels) -> Tree:
        """The search, whose root is the model with diffusion; or without, if it is static or a network."""
        model, settings = self.model, self.settings
        if self._has_two_forms:
            soon(self, lambda: shared(self._fitted, with_diffusion=False))
        first = self._fitted(with_diffusion=self._has_two_forms)
        settings.progress("testing the residuals, the diffusion and every term")
        verdict, account = settings.verdict(first), Account(first, History.beginning_with(first, model))
        places = len(verdict.screening.table) + _OTHER_PLACES
        amounts = tuple(unmeasured_amounts(first)) if model.states else ()
        scorer = Scorer(places, tuple(settings.laws), settings.criteria.alpha, declares_diffusion(model), amounts)
        root = Node(account, scorer(account), is_admitted=True, verdict=verdict)
        return Tree(root, root, settings, scorer, offered)

    def both_forms(self, tree: Tree) -> list[Node]:
        """Fit it as an ODE too. That comes first as the model as written, unless the file gives it diffusion."""
        first, ode = tree.first, None
        if self._has_two_forms:
            found = [as_ode(first.account)]
            wait_for(self)
            try:
                plain, repair = shared(self._fitted, with_diffusion=False), NoDiffusion("model")
                history = first.account.history.then(repair)
                found.insert(0, Candidate(plain, history, (), "second look", repair.target, repair.title))
            except NumericalError:
                pass  # without diffusion it may blow up from every start
            best = max(filter(None, found), key=lambda candidate: round(candidate.fitted.loglik, 1), default=None)
            ode = best and tree.add_as_ode_of_the_first(best)
        return [node for node in ((first, ode) if declares_diffusion(self.model) else (ode, first)) if node]

    def _fitted(self, with_diffusion: bool) -> Fitted:
        def progress(start: str) -> None:
            self.settings.progress(f"fitting, {start}")

        model = self.model
        if with_diffusion:
            model = to_sde(model)
        elif not is_ode(model) or self.settings.is_network:
            model = to_ode(model)
        return fit(model, self.runs, robust=self.robust, seed=self.settings.seed, progress=progress).core
