"""With slotted arrivals, the devices that get a task at the same moment decide at once.

1. All the tasks of that moment arrive.
2. Each of those devices gets its question, if it sees a node with room.
3. The questions are answered, and every offer is held back until the last answer. So no device sees another's choice.
4. The offers leave together. A helper takes them in the order of the devices' names, and refuses those that do not fit.

Nothing else may happen in the run between steps 2 and 4. A task that was not placed waits in its backlog, and is
decided as soon as a node has room, as in any other scenario.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from toof_task.model.candidates import CandidateList
from toof_task.model.device import AnyDevice
from toof_task.model.question import Question


def ask_at_once(
    devices: Iterable[AnyDevice],
    free_for: Callable[[AnyDevice], CandidateList[Any]],
    ask: Callable[[AnyDevice, CandidateList[Any]], Question[Any]],
) -> deque[Question[Any]]:
    """Step 2, for the devices whose tasks have just arrived."""
    questions = deque[Question[Any]]()
    for device in dict.fromkeys(devices):
        if device.backlog and (free := free_for(device)).names:
            questions.append(ask(device, free))
            questions[-1].is_at_slot = True
    return questions
