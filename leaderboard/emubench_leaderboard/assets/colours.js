// Colour maps that colour-blind readers can tell apart (credits in LICENSES.txt), and their bars.
"use strict";

emubench.colours = (() => {
  const { html, svg, format, charts } = emubench;
  const STOPS = {
    sequential: "440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725",
    diverging: "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f",
    moisture: "543005 8c510a bf812d dfc27d f6e8c3 f5f5f5 c7eae5 80cdc1 35978f 01665e 003c30",
  };

  function blend(scheme, position) {
    const stops = STOPS[scheme]
      .split(" ")
      .map((hex) => hex.match(/../g).map((v) => parseInt(v, 16)));
    const at = position * (stops.length - 1);
    const below = Math.min(Math.floor(at), stops.length - 2);
    return stops[below].map((v, i) => Math.round(v + (at - below) * (stops[below + 1][i] - v)));
  }

  // Bands of one colour between round levels, and one more at each end for what lies beyond.
  function banded(scheme, low, high, step) {
    const levels = charts.multiples(low, high, step);
    const rgb = Array.from({ length: levels.length + 1 }, (_, i) =>
      blend(scheme, i / levels.length),
    );
    const band = (value) =>
      Math.min(levels.length, Math.max(0, Math.floor((value - low) / step) + 1));
    return { levels, rgb, band, of: (value) => rgb[band(value)] };
  }

  function sequential(low, high) {
    const step = charts.roundStep((high - low || Math.abs(high) || 1) / 18);
    const first = Math.floor(low / step);
    return banded(
      "sequential",
      first * step,
      Math.max(Math.ceil(high / step), first + 1) * step,
      step,
    );
  }

  function diverging(scheme, limit) {
    const step = charts.roundStep((limit || 1) / 9);
    const end = Math.ceil((limit || 1) / step) * step;
    return banded(scheme, -end, end, step);
  }

  // For a ratio that is best at 1. Where nothing lies far below that, the blue half is cut short.
  function aboutOne(low, high) {
    const step = charts.roundStep(Math.max(high - Math.min(low, 1), 0.1) / 16);
    const below = Math.max(1, Math.ceil((1 - low) / step));
    const above = Math.max(1, Math.ceil((high - 1) / step));
    const scale = banded("diverging", -below * step, above * step, step);
    // The strongest colours are for ratios at least 0.3 from 1.
    const half = Math.max(below, above, 0.3 / step) + 0.5;
    const rgb = scale.rgb.map((_, i) => blend("diverging", 0.5 + (i - below - 0.5) / (2 * half)));
    const levels = scale.levels.map((level) => level + 1);
    return { levels, rgb, of: (value) => rgb[scale.band(value - 1)] };
  }

  function bar({ levels, rgb }, label, words = format.tick) {
    const container = html("div", { class: "colour-bar" });
    charts.canvas(container)((width) => {
      const [point, last] = [12, levels.length - 1];
      const at = (index) => point + 8 + (index / last) * (width - 2 * point - 16);
      const bands = rgb.map((colour, i) => {
        const outline =
          i === 0
            ? [
                [at(0), 0],
                [at(0) - point, 6],
                [at(0), 12],
              ]
            : i > last
              ? [
                  [at(last), 0],
                  [at(last) + point, 6],
                  [at(last), 12],
                ]
              : [
                  [at(i - 1), 0],
                  [at(i) + 0.5, 0],
                  [at(i) + 0.5, 12],
                  [at(i - 1), 12],
                ];
        return svg("path", { d: charts.path(outline), fill: `rgb(${colour})` });
      });
      const widest = Math.max(...levels.map((level) => charts.textWidth(words(level))));
      const stride = Math.ceil((widest + 12) / (at(1) - at(0)));
      const step = levels[1] - levels[0];
      const ticks = levels.flatMap((level, i) =>
        Math.round(level / step) % stride
          ? []
          : [
              charts.line("axis", at(i), 12, at(i), 16),
              charts.text(at(i), 24, "middle", words(level)),
            ],
      );
      const title = `${label}, from ${words(levels[0])} to ${words(levels[last])}`;
      return [
        svg(
          "svg",
          { class: "chart", height: 50, role: "img", "aria-label": title },
          bands,
          ticks,
          charts.text(width / 2, 42, "middle", label, "title"),
        ),
      ];
    });
    return container;
  }

  return { banded, sequential, diverging, aboutOne, bar };
})();
