"""The rows that show how well the climate model predicts itself."""

from collections.abc import Iterator, Mapping

import numpy as np

from emubench.result import Reference


def member_references(
    scores: Mapping[int, dict[str, float]], scored: int | str
) -> Iterator[Reference]:
    """The climate model against itself, from each member's scores against the `scored` one."""
    caveat = (
        "The difference is the climate model's own internal variability. It is not a lower "
        "bound: an emulator that predicts the forced response without noise can score better."
    )
    if scored != "mean" and len(scores) <= 3:
        for member, metrics in scores.items():
            yield Reference(
                name=f"Climate model, member {member}",
                description=f"Ensemble member {member} as a prediction of the scored member "
                f"{scored}. {caveat}",
                metrics=metrics,
            )
    elif scores:
        truth = "the mean of the others" if scored == "mean" else f"the scored member {scored}"
        rows = list(scores.values())
        yield Reference(
            name="Climate model, one member",
            description=f"One ensemble member as a prediction of {truth}, averaged over "
            f"{len(rows)} members. {caveat}",
            metrics={key: float(np.mean([row[key] for row in rows])) for key in rows[0]},
        )
