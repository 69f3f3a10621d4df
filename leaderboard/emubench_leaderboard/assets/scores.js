// Reads a row's scores from what board_data.py writes.
"use strict";

emubench.scores = (() => {
  // Lower is better, whatever the direction. It mirrors `MetricSpec.badness`.
  const loss = (mean, { direction }) =>
    ({ lower: mean, higher: -mean, zero: Math.abs(mean), one: Math.abs(mean - 1) })[direction];

  // Returns `valueOf(row, metric, split)`, which gives `mean`, `loss` and perhaps `sd`, or null.
  function reader(metrics) {
    const places = new Map(metrics.map((metric, index) => [metric.key, index]));
    return (row, metric, split) => {
      const stored = row.values[split][places.get(metric.key)];
      if (stored == null) return null;
      if (!Array.isArray(stored)) return { mean: stored, loss: loss(stored, metric) };
      return { mean: stored[0], sd: stored[1], loss: stored[2] };
    };
  }

  // Whether the best value lies in the middle, so that a score is judged by its distance from it.
  const byDistance = ({ direction }) => direction === "zero" || direction === "one";

  return { loss, reader, byDistance };
})();
