"""What a board says about its task, where the results do not say it themselves."""

import emubench
from emubench.errors import EmubenchError
from emubench.result import TaskInfo

_DESCRIBING = ("inputs", "targets", "split_rules", "see_also")


def described(task: TaskInfo) -> TaskInfo:
    """Format 1 lacks inputs, split rules and formulas. Take them from its card, if installed."""
    if task.targets:
        return task
    try:
        installed = emubench.load_task(task.id).info
    except EmubenchError:
        return task
    rules = [(each.id, each.version, each.card_digest) for each in (task, installed)]
    if rules[0] != rules[1]:
        return task
    formulas = {spec.key: spec.formula for spec in installed.metrics}
    metrics = [s.model_copy(update={"formula": formulas.get(s.key, "")}) for s in task.metrics]
    added = {field: getattr(installed, field) for field in _DESCRIBING}
    return task.model_copy(update=added | {"metrics": metrics})
