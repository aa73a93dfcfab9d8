"""Which tasks the helpers do ahead of the search. Nothing here changes the search: see `_crew.py`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import islice

from greybox_suite._crew import ahead, current_crew, wait_for

from .node import Node
from .proposals import LIKELIEST, LIMIT, MECHANISMS, MORE_LAWS, STAGES
from .tasks import SECOND_LOOK, TWIN, race_ahead
from .tree import Tree

Task = tuple[Node, str]

_TURN, _RACE = "turn", "race"  # the checks of a line's favourite, with the task that follows; and see `race_ahead`
_CONCLUSION = "conclusion"
_FORESIGHT = 6  # tasks of each line


def _is_short(task: Task) -> bool:
    """Whether it is done, or will be before a helper is made."""
    node, name = task
    return name in (LIMIT, TWIN, *node.done) or (name == SECOND_LOOK and len(node.account.history.repairs) < 2)


class Scouts:
    """`tasks_of` gives a line's tasks in their order, and `work_on` does one. A line is named by its `odes_only`.

    `conclude` does the work that a result would need, if this account were the result.
    """

    def __init__(
        self,
        tree: Tree,
        tasks_of: Callable[[bool], Iterator[Task]],
        is_open: Callable[[Task], bool],
        work_on: Callable[[Task], None],
        conclude: Callable[[Node], None],
    ) -> None:
        self._tree, self._tasks_of, self._is_open, self._work_on = tree, tasks_of, is_open, work_on
        self._conclude = conclude

    def before_the_turn_of(self, line: bool) -> None:
        """Take over what a helper has done for it."""
        wait_for((self._tree.favourite(line), _TURN))

    def before(self, task: Task, lines: Sequence[bool]) -> None:
        """Set helpers on the tasks that should follow this one in these lines, and take over what they did for it."""
        if current_crew() and not _is_short(task):
            agenda = {name: work for line in lines for name, work in self._following(task, line)}
            if (best := self._tree.favourite()) and self._tree.is_checked(best) and self._tree.explains_all(best):
                agenda[best, _CONCLUSION] = partial(self._conclude, best)
            ahead(agenda, task, *([(task[0], _RACE)] if task[1] == MECHANISMS else []))

    def after_a_task(self) -> None:
        """What was planned may now be out of date, and the leader's tests can use an idle core."""
        if crew := current_crew():
            crew.drop_the_agenda()

    def at_the_end(self) -> None:
        """Take over what a helper has done for the conclusion, and stop the others."""
        ahead({}, (self._tree.favourite(), _CONCLUSION))

    def _following(self, present: Task, line: bool) -> Iterator[tuple[Hashable, Callable[[], None]]]:
        """The line's next work, as far as it can be foreseen, each with a name."""
        tree, favourite = self._tree, self._tree.favourite(line)
        if favourite and not tree.is_checked(favourite):
            if not (line and (best := tree.favourite()) and best.is_cure):  # after a cure the ODEs seldom get a turn
                yield (favourite, _TURN), partial(self._take_the_turn_of, line)
            return
        tasks = (task for task in self._tasks_of(line) if not (task == present or _is_short(task)))
        unfinished = {present[0]} if present[1] in STAGES else set()  # nodes whose next stage lacks an earlier one
        for node, name in islice(dict.fromkeys(tasks), _FORESIGHT):
            if name == MECHANISMS and node in unfinished:
                if node.account.fitted.model.states:  # a static model has no race
                    yield (node, _RACE), partial(race_ahead, tree, node)
            elif name != MORE_LAWS or LIKELIEST in node.done:  # that would begin with the same laws
                yield (node, name), partial(self._try, (node, name))
            if name in STAGES:
                unfinished.add(node)

    def _try(self, task: Task) -> None:
        if self._is_open(task):
            self._work_on(task)

    def _take_the_turn_of(self, line: bool) -> None:
        if task := next(filter(self._is_open, self._tasks_of(line)), None):
            self._work_on(task)
