"""The passes that show whether an ensemble's spread matches its error."""

import numpy as np

from emubench.metrics import histogram
from emubench.metrics.frame import Chunk, Frame
from emubench.metrics.metric import Sums
from emubench.metrics.score import Tally
from emubench.metrics.tallies import require_finite


class Spread(Tally):
    """Weighted sums of the squared error of the ensemble mean, and of the members' variance.

    `mean_squared_error` is averaged over the truth's members. `variance` has the divisor M - 1 and
    the factor 1 + 1/M, so that both expect the same if truth and members are drawn alike.
    `by_spread` has the weight and those two sums, in fine bins of the variance's root.
    """

    name = "spread"
    whole = frozenset({"by_spread"})
    provides = frozenset({"mean_squared_error", "variance", *whole})

    def empty(self, frame: Frame, target: str) -> Sums:
        return {
            "mean_squared_error": np.zeros(frame.blocks.count),
            "variance": np.zeros(frame.blocks.count),
            "by_spread": np.zeros((3, histogram.BINS)),
        }

    def add(self, sums: Sums, chunk: Chunk) -> None:
        from emubench.metrics.ensemble_kernels import mean_square_about

        m, mean = chunk.members.shape[1], chunk.prediction.astype(np.float64, copy=False)
        error = mean_square_about(chunk.truth_members, mean)
        variance = mean_square_about(chunk.members, mean) * ((m + 1) / max(m - 1, 1))
        sums["mean_squared_error"] += chunk.block_sums(chunk.sample_sums(error))
        sums["variance"] += chunk.block_sums(chunk.sample_sums(variance))
        require_finite(float(sums["mean_squared_error"].sum()), chunk)

        place, weights = histogram.bin_of(np.sqrt(variance).ravel()), chunk.weights
        for row, values in enumerate((weights, weights * variance, weights * error)):
            sums["by_spread"][row] += np.bincount(place, values.ravel(), histogram.BINS)


class Ranks(Tally):
    """The weight of the truth at each of the M + 1 ranks among the members."""

    name = "ranks"
    provides = whole = frozenset({"ranks"})

    def empty(self, frame: Frame, target: str) -> Sums:
        return {"ranks": np.zeros(1)}  # broadcasts, since only the predictions tell M

    def add(self, sums: Sums, chunk: Chunk) -> None:
        from emubench.metrics.ensemble_kernels import rank_weights

        found = rank_weights(chunk.members, chunk.truth_members, chunk.weights)
        sums["ranks"] = sums["ranks"] + found


SPREAD, RANKS = Spread(), Ranks()
