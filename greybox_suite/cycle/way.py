"""A way of going about a round: what is proposed, and how it is ranked."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from ..diagnosis.tracking import Tracking
from ..discovery.candidates import Account, Candidate
from ..estimation.fitted import Fitted
from .search import Search
from .verdict import Verdict


class Way(ABC):
    """`verdict` is that of the model as it stands. `places` is how many were searched for physics."""

    compares = True  # whether its likelihood ratios are calibrated, so that rivals and the critical ratio are given

    def __init__(self, search: Search, verdict: Verdict) -> None:
        self.search, self.verdict, self.places = search, verdict, search.clues.places
        self.calm: list[Candidate] = []  # physics that fits about as well without diffusion
        self.vouched_for: list[Candidate] = []  # and that has thereby earned its place
        self.no_cure: set[Candidate] = set()  # those that were tested in full, and leave the model wrong

    @abstractmethod
    def stages(self) -> Iterator[None]:
        """Adds candidates to the search, and yields whenever it is time to try a decision."""

    @abstractmethod
    def rank(self, candidate: Candidate) -> float:
        """The lower the better."""

    @abstractmethod
    def second_look(self, candidate: Candidate) -> tuple[Account, list[str]]:
        """What the account becomes once its earlier repairs have been questioned, and notes on that."""

    def last_resort(self) -> bool:
        """Adds what is tried only when nothing has been accepted, and says whether there is any."""
        return False

    def ranked(self) -> list[Candidate]:
        return sorted(self.search.candidates, key=self.rank)

    def trackings(self, lead: Candidate | None) -> tuple[Tracking, ...]:
        """For the record, with the one that bears on the leading candidate first."""
        return ()

    def remark(self, candidate: Candidate) -> str:
        """For the table of candidates."""
        return ""

    def notes(self, chosen: Candidate | None) -> list[str]:
        return []

    def diffusing(self, chosen: Candidate) -> Fitted | None:
        """Where the model goes on as an ODE: its fit with diffusion."""
        return None
