// The plots that figures.py describes, apart from maps. Each takes a width and a description,
// and perhaps another entry's description, whose values its axes and colours then span too.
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

  function lineChart(width, { title, x, y, tall, diagonal }, series, peers) {
    const along = (axis) => [...series, ...peers].flatMap((one) => one[axis]);
    const both = [...along("x"), ...along("y")];
    const chart = charts.frame({
      width,
      title,
      height: tall ? 380 : 290,
      x: { ...x, values: diagonal ? both : along("x") },
      y: { ...y, values: diagonal ? both : along("y") },
    });
    if (diagonal) {
      const end = charts.extent(both)[1];
      chart.root.append(
        charts.line("diagonal", chart.x(0), chart.y(0), chart.x(end), chart.y(end)),
      );
    }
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

  function barChart(width, { title, y }, groups, peers) {
    const values = groups.flatMap((group) => group.values);
    const chart = charts.frame({
      width,
      title,
      height: 290,
      x: {},
      y: { ...y, zero: true, values: [...values, ...peers.flatMap((group) => group.values)] },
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

  // How often the truth has each rank among the members. The dashed line is an even share.
  function ranks(width, { title, shares }, peer) {
    const even = 1 / shares.length;
    const places = shares.map((_, i) => i + 1);
    const { root, box, x, y } = charts.frame({
      width,
      title,
      height: 290,
      x: {
        label: "Rank of the truth among the members",
        whole: true,
        tight: true,
        values: [0.5, shares.length + 0.5],
      },
      y: {
        label: "Share of values",
        zero: true,
        format: (share) => `${format.tick(100 * share)}%`,
        values: [...shares, ...(peer?.shares ?? []), 1.5 * even],
      },
    });
    for (const rank of places) {
      const share = shares[rank - 1];
      const tip = () => [`Rank ${rank} of ${shares.length}`, percent(share)];
      root.append(
        rectangle(x(rank - 0.42), x(rank + 0.42), y(0), y(share), { class: "solid s0" }, tip),
      );
    }
    root.append(charts.line("reference", box.left, y(even), box.right, y(even)));
    return [root];
  }

  // Both axes are logarithmic, since the rare large errors are what matters.
  function histogram(width, { title, x, edges, counts }, peer) {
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
    const peerEnds = peer?.counts.flatMap((count, i) => (count ? peer.edges.slice(i, i + 2) : []));
    const ends = [...drawn.flatMap(({ low, high }) => [low, high]), ...(peerEnds ?? [])];
    const chart = charts.frame({
      width,
      title,
      height: Math.min(width + 40, 430),
      x: { ...x, log: true, values: ends },
      y: {
        label: "Points",
        log: true,
        format: format.count,
        values: [1, 10, ...counts, ...(peer?.counts ?? [])].filter(Boolean),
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

  function joint(width, { title, name, edges, cells }, peer) {
    if (!cells.length) return [charts.nothing("No point was scored.")];
    const axis = { values: [...edges, ...(peer?.edges ?? [])], tight: true };
    const { root, x, y } = charts.frame({
      width,
      title,
      height: Math.min(width + 40, 400),
      x: { ...axis, label: `True ${name}` },
      y: { ...axis, label: `Predicted ${name}` },
    });
    const fullest = charts.extent([...cells, ...(peer?.cells ?? [])].map((cell) => cell[2]))[1];
    const decades = Math.max(1, Math.ceil(Math.log10(fullest)));
    const scale = colours.banded("sequential", 0, decades, 1);
    // Narrow bins far from zero need more digits to tell their edges apart.
    const steps = Math.max(...edges.map(Math.abs)) / (edges[1] - edges[0]);
    const digits = Math.min(15, Math.max(3, Math.ceil(Math.log10(steps)) + 1));
    const range = (i) => [i, i + 1].map((at) => format.number(edges[at], digits)).join(" to ");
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

  // Those of the other entry's lines or bars that go by the names of the ones shown.
  const alike = (shown, others = []) =>
    others.filter((other) => shown.some(({ name }) => name === other.name));

  return {
    lines: (width, plot, peer) =>
      charts.switchable(plot.series, "line", (on) =>
        lineChart(width, plot, on, alike(on, peer?.series)),
      ),
    bars: (width, plot, peer) =>
      charts.switchable(plot.groups, "block", (on) =>
        barChart(width, plot, on, alike(on, peer?.groups)),
      ),
    ranks,
    histogram,
    joint,
  };
})();
