// The plots that figures.py describes, apart from maps. Each takes a width and a description.
"use strict";

emubench.plots = (() => {
  const { svg, format, charts, colours } = emubench;
  const total = (counts) => counts.reduce((sum, count) => sum + count, 0);
  const percent = (share) => `${format.number(100 * share, 3)}%`;

  const points = (count) => `${format.number(count)} ${count === 1 ? "point" : "points"}`;

  function rectangle(x1, x2, y1, y2, attributes, tip) {
    const node = svg("rect", {
      x: Math.min(x1, x2),
      y: Math.min(y1, y2),
      width: Math.abs(x2 - x1),
      height: Math.abs(y2 - y1),
      ...attributes,
    });
    charts.tooltip(node, tip);
    return node;
  }

  function lineChart(width, { title, x, y, tall }, series) {
    const chart = charts.frame({
      width,
      title,
      height: tall ? 380 : 290,
      x: { ...x, values: series.flatMap((one) => one.x) },
      y: { ...y, values: series.flatMap((one) => one.y) },
    });
    const all = series.flatMap((one) => {
      const known = one.x
        .map((value, i) => [value, one.y[i]])
        .filter((pair) => !pair.includes(null));
      const places = known.map(([a, b]) => [chart.x(a), chart.y(b)]);
      const { colour } = one;
      chart.root.append(svg("path", { class: `series ${colour}`, d: charts.path(places) }));
      for (const [cx, cy] of places.length <= 25 ? places : []) {
        chart.root.append(svg("circle", { class: `solid ${colour}`, cx, cy, r: 2.5 }));
      }
      return places.map((point, i) => ({ name: one.name, point, values: known[i] }));
    });
    charts.tooltip(chart.root, (left, top) => {
      const distance = ({ point }) => Math.hypot(point[0] - left, point[1] - top);
      const [nearest] = all
        .filter((one) => distance(one) < 30)
        .sort((a, b) => distance(a) - distance(b));
      if (!nearest) return null;
      const [across, up] = nearest.values;
      return [
        nearest.name,
        `${x.label}: ${x.whole ? across : format.number(across)}`,
        `${y.label}: ${format.number(up, 5)}`,
      ];
    });
    return chart.root;
  }

  function barChart(width, { title, y }, groups) {
    const values = groups.flatMap((group) => group.values);
    const chart = charts.frame({
      width,
      title,
      height: 290,
      x: {},
      y: { ...y, zero: true, values },
    });
    const slots = values.length + groups.length * 0.6;
    let slot = 0.3;
    groups.forEach((group) => {
      group.values.forEach((value, i) => {
        const [left, middle, right] = [0.12, 0.5, 0.88].map((part) =>
          chart.x((slot + part) / slots),
        );
        slot += 1;
        const [tight, below] = [(chart.x(1) - chart.x(0)) / slots < 34, chart.box.bottom + 12];
        const year = charts.text(
          middle,
          tight ? below - 6 : below,
          tight ? "end" : "middle",
          group.labels[i],
        );
        if (tight) year.setAttribute("transform", `rotate(-90 ${middle} ${below - 6})`);
        chart.root.append(year);
        if (value == null) return;
        chart.root.append(
          rectangle(
            left,
            right,
            chart.y(0),
            chart.y(value),
            { class: `solid ${group.colour}` },
            () => [`${group.labels[i]}, ${group.name}`, `${y.label}: ${format.number(value)}`],
          ),
        );
      });
      slot += 0.6;
    });
    return chart.root;
  }

  // Both axes are logarithmic, since the rare large errors are what matters.
  function histogram(width, { title, x, edges, counts }) {
    const all = total(counts);
    // The end bins take whatever lies outside, exact zeros included.
    const span = (i) =>
      i === 0
        ? `Below ${format.number(edges[1], 3)}`
        : i === counts.length - 1
          ? `Above ${format.number(edges[i], 3)}`
          : `${format.number(edges[i], 3)} to ${format.number(edges[i + 1], 3)}`;
    const drawn = counts
      .map((count, i) => ({ count, low: edges[i], high: edges[i + 1], words: span(i) }))
      .filter((bin) => bin.count);
    if (!drawn.length) return [charts.nothing("No point was scored.")];
    const aside = [0, counts.length - 1]
      .filter((i) => counts[i])
      .map((i) => `${span(i)}: ${points(counts[i])}.`);
    const chart = charts.frame({
      width,
      title,
      height: Math.min(width + 40, 430),
      x: { ...x, log: true, values: drawn.flatMap(({ low, high }) => [low, high]) },
      y: {
        label: "Points",
        log: true,
        format: format.count,
        values: [1, 10, ...drawn.map((bin) => bin.count)],
      },
    });
    for (const { count, low, high, words } of drawn) {
      chart.root.append(
        rectangle(
          chart.x(low),
          chart.x(high),
          chart.box.bottom,
          chart.y(count),
          { class: "solid s0", "shape-rendering": "crispEdges" },
          () => [words, `${points(count)} (${percent(count / all)})`],
        ),
      );
    }
    return [chart.root, charts.caption([`${points(all)}.`, ...aside].join(" "))];
  }

  function joint(width, { title, name, edges, cells }) {
    if (!cells.length) return [charts.nothing("No point was scored.")];
    const axis = { values: edges, tight: true };
    const { root, x, y } = charts.frame({
      width,
      title,
      height: Math.min(width + 40, 400),
      x: { ...axis, label: `True ${name}` },
      y: { ...axis, label: `Predicted ${name}` },
    });
    const decades = Math.max(
      1,
      Math.ceil(Math.log10(charts.extent(cells.map((cell) => cell[2]))[1])),
    );
    const scale = colours.banded("sequential", 0, decades, 1);
    const range = (i) => `${format.number(edges[i], 3)} to ${format.number(edges[i + 1], 3)}`;
    for (const [i, j, count] of cells) {
      root.append(
        rectangle(
          x(edges[i]),
          x(edges[i + 1]),
          y(edges[j]),
          y(edges[j + 1]),
          { fill: `rgb(${scale.of(Math.log10(count))})`, "shape-rendering": "crispEdges" },
          () => [points(count), `Truth: ${range(i)}`, `Prediction: ${range(j)}`],
        ),
      );
    }
    root.append(
      charts.line("diagonal", x(edges[0]), y(edges[0]), x(edges.at(-1)), y(edges.at(-1))),
    );
    return [
      root,
      colours.bar(scale, "Points in a bin; outer bins take what lies beyond", (power) =>
        format.count(10 ** power),
      ),
    ];
  }

  return {
    lines: (width, plot) =>
      charts.switchable(plot.series, "line", (on) => lineChart(width, plot, on)),
    bars: (width, plot) =>
      charts.switchable(plot.groups, "block", (on) => barChart(width, plot, on)),
    histogram,
    joint,
  };
})();
