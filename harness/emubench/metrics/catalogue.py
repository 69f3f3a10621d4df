"""Finding scores by name: the built-in ones, and those of the group `emubench.scores`."""

from dataclasses import replace
from importlib.metadata import entry_points

from emubench.errors import UsageError, unknown_choice
from emubench.metrics import ensemble_scores, error_scores
from emubench.metrics.score import Score

_BUILT_IN = {score.name: score for score in (*error_scores.SCORES, *ensemble_scores.SCORES)}
_BUILT_IN["mbe"] = replace(error_scores.bias, name="mbe", title="MBE")


def find_score(name: str) -> Score:
    """The score that a card means by a name. A plug-in cannot replace a built-in one.

    Args:
        name: Such as `rmse`.

    Raises:
        UsageError: If there is no such score, or its plug-in is broken.

    Examples:
        >>> find_score("bias").direction
        'zero'
    """
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    plugins = entry_points(group="emubench.scores")
    if name not in plugins.names:
        raise UsageError(unknown_choice("score", name, [*_BUILT_IN, *plugins.names]))
    try:
        score = plugins[name].load()
    except Exception as error:
        raise UsageError(f"The plug-in for the score '{name}' cannot load: {error}") from error
    if not isinstance(score, Score):
        raise UsageError(f"The entry point of the score '{name}' is not an emubench.Score.")
    return replace(score, name=name)
