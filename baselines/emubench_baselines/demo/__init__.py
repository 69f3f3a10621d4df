"""`emubench demo`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the models and the site go.")
    ] = Path("emubench-demo"),
) -> None:
    """Take the offline tour: data, training, scoring, leaderboard."""
    from emubench_baselines.demo.tour import run_demo

    index, results = run_demo(out)
    print("\nMean absolute error on aerosol-optics-sw (generated data):")
    for result in sorted(results, key=lambda result: result.score or 0.0):
        print(f"  {result.submission.name:<14} {result.score:.2e}")
    print(
        f"\nThe submissions are in {out / 'models'}.\nThe leaderboard: {index.resolve().as_uri()}"
    )
