// The paired test of emubench/statistics.py, which explains it. A test holds the two together.
// A board of 1,000 has half a million pairs, so the browser tests the one that is asked for.
"use strict";

emubench.statistics = (() => {
  const [ALPHA, MOST_CORRELATION] = [0.05, 0.7];
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const mean = (values) => sum(values) / values.length;
  const dot = (a, b) => sum(a.map((value, i) => value * b[i]));
  const centred = (values, centre = mean(values)) => values.map((value) => value - centre);

  // Stirling's series, after raising x to where it is accurate.
  function logGamma(x) {
    if (x < 15) return logGamma(x + 1) - Math.log(x);
    const series = 1 / (12 * x) - 1 / (360 * x ** 3) + 1 / (1260 * x ** 5);
    return (x - 0.5) * Math.log(x) - x + Math.log(2 * Math.PI) / 2 + series;
  }

  // The regularised incomplete beta function, by its continued fraction (DLMF 8.17.22).
  function incompleteBeta(x, a, b) {
    if (x > (a + 1) / (a + b + 2)) return 1 - incompleteBeta(1 - x, b, a);
    let fraction = 1;
    for (let m = 200; m >= 0; m -= 1) {
      const odd = (-(a + m) * (a + b + m) * x) / ((a + 2 * m) * (a + 2 * m + 1));
      fraction = 1 + odd / fraction;
      const even = (m * (b - m) * x) / ((a + 2 * m - 1) * (a + 2 * m));
      if (m > 0) fraction = 1 + even / fraction;
    }
    const logBeta = logGamma(a) + logGamma(b) - logGamma(a + b);
    return Math.exp(a * Math.log(x) + b * Math.log1p(-x) - logBeta) / (a * fraction);
  }

  // The chance that Student's t is further from zero than `t`.
  const tails = (t, freedom) => incompleteBeta(freedom / (freedom + t * t), freedom / 2, 0.5);

  function criticalValue(freedom) {
    let [low, high] = [0, 16];
    for (let step = 0; step < 50; step += 1) {
      const middle = (low + high) / 2;
      if (tails(middle, freedom) > ALPHA) low = middle;
      else high = middle;
    }
    return low;
  }

  function varianceOfMean(values) {
    const [deviations, count] = [centred(values), values.length];
    return { variance: dot(deviations, deviations) / (count - 1) / count, freedom: count - 1 };
  }

  function serialVariance(deviations) {
    const count = deviations.length;
    const kept = Math.min(Math.round(0.85 * count ** (2 / 3)), count - 2);
    const steps = [...deviations.keys()];
    const trend = centred(steps);
    function detrended(values) {
      const slope = dot(values, trend) / dot(trend, trend);
      return values.map((value, i) => value - slope * trend[i]);
    }
    const residuals = detrended(deviations);
    if (!residuals.some(Boolean)) return { variance: 0, freedom: kept };
    const waves = Array.from({ length: kept }, (_, k) =>
      detrended(steps.map((i) => Math.cos((Math.PI * (k + 2) * (i + 0.5)) / count))),
    );
    const lagOne = dot(residuals.slice(1), residuals) / dot(residuals, residuals);
    const rho = Math.min(MOST_CORRELATION, Math.max(0, lagOne + (2 + 5 * lagOne) / count));
    const correlation = steps.map((i) => steps.map((j) => rho ** Math.abs(i - j)));
    const expectedPower = (wave) => sum(correlation.map((row, i) => wave[i] * dot(row, wave)));
    const ratio = mean(correlation.flat()) / mean(waves.map(expectedPower));
    const power = mean(waves.map((wave) => dot(wave, residuals) ** 2));
    return { variance: ratio * power, freedom: kept };
  }

  function estimate(value, replicates, serial, seeds) {
    const scaled = replicates.map((each) => (replicates.length - 1) * (each - replicates[0]));
    const parts = [
      (serial ? serialVariance : varianceOfMean)(centred(scaled)),
      ...seeds.filter((scores) => scores.length > 1).map(varianceOfMean),
    ];
    const variance = sum(parts.map((part) => part.variance));
    if (variance === 0) return { difference: value, low: value, high: value, p: Number(!value) };
    const freedom = 1 / sum(parts.map((part) => (part.variance / variance) ** 2 / part.freedom));
    const error = Math.sqrt(variance);
    const half = criticalValue(freedom) * error;
    const p = tails(value / error, freedom);
    return { difference: value, low: value - half, high: value + half, p };
  }

  // The test of two rows' `resampled`, or the reason why there is none.
  function paired(a, b) {
    const reason = [a, b].find((row) => typeof row === "string");
    if (reason) return { reason };
    const [x, y] = [a, b].map((row) => emubench.packing.doubles(row.replicates));
    if (a.serial !== b.serial || x.length !== y.length) {
      return { reason: "The test split was cut into other blocks for each." };
    }
    const seeds = [a.seeds, b.seeds];
    if ([x, y, ...seeds].every((values) => new Set(values).size === 1)) {
      return { reason: "Leaving out a block of the test split changes neither score." };
    }
    function combined(sign) {
      const replicates = x.map((value, i) => value + sign * y[i]);
      return estimate(mean(a.seeds) + sign * mean(b.seeds), replicates, a.serial, seeds);
    }
    const gap = combined(-1);
    if (!a.distance) return gap;
    const total = combined(1);
    const ends = [total.low, total.high].flatMap((plus) =>
      [gap.low, gap.high].map((minus) => (Math.abs(plus + minus) - Math.abs(plus - minus)) / 2),
    );
    return { ...gap, low: Math.min(...ends), high: Math.max(...ends), p: Math.max(gap.p, total.p) };
  }

  return { ALPHA, paired };
})();
