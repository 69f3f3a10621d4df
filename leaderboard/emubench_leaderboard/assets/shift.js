// How scores change from the test split to the out-of-distribution splits.
"use strict";

emubench.shift = (() => {
  const { html, svg, format, charts, scores } = emubench;
  const [MOST_COLOURED, MOST_LISTED] = [6, 8];
  const short = (split) => split.replace(/^ood-/, "");

  function chart(width, { entries, splits, metric }) {
    const { root, box, x, y } = charts.frame({
      width,
      height: 360,
      title: `${metric.title} on each split`,
      x: { label: "Split" },
      y: {
        label: format.label(metric.title, metric.unit),
        log: "auto",
        values: entries.flatMap((entry) => entry.values),
      },
    });
    const at = (index) => x((index + 0.5) / splits.length);
    root.append(
      ...splits.map((split, i) => charts.text(at(i), box.bottom + 12, "middle", short(split))),
    );
    for (const [rank, entry] of [...entries.entries()].reverse()) {
      const points = entry.values.flatMap((value, i) => (value == null ? [] : [[at(i), y(value)]]));
      const colour = rank < MOST_COLOURED && charts.colour(rank);
      const curve = svg("path", {
        class: colour ? `series ${colour}` : "other",
        d: charts.path(points),
      });
      const dots = colour
        ? points.map(([cx, cy]) => svg("circle", { class: `solid ${colour}`, cx, cy, r: 3.5 }))
        : [];
      const group = root.appendChild(svg("g", {}, curve, dots));
      charts.tooltip(group, () => [entry.name]);
    }
    const named = entries.slice(0, MOST_COLOURED);
    return [
      root,
      charts.legend(named.map((e, i) => ["line", charts.colour(i), format.shorten(e.name, 30)])),
    ];
  }

  function cell(value, test, metric) {
    if (value == null) return html("td", { class: "number muted" }, "not run");
    const node = html("td", { class: "number" }, format.number(value, metric.precision));
    if (!test) return node;
    const ratio = scores.byDistance(metric)
      ? scores.loss(value, metric) / scores.loss(test, metric)
      : value / test;
    if (!Number.isFinite(ratio)) return node;
    const worse = metric.direction === "higher" ? 1 / ratio : ratio;
    node.append(
      html("small", {}, `× ${ratio >= 100 ? format.number(ratio, 3) : ratio.toFixed(2)}`),
    );
    if (worse > 1 && test > 0 === value > 0) {
      const share = Math.min(45, 15 * Math.log2(worse));
      node.style.background = `color-mix(in srgb, var(--s1) ${share}%, transparent)`;
    }
    return node;
  }

  function table({ entries, splits, metric }) {
    const head = html(
      "tr",
      {},
      html("th", { scope: "col" }, "Entry"),
      splits.map((split) => html("th", { scope: "col", class: "number" }, short(split))),
    );
    const rows = entries.slice(0, MOST_LISTED).map(({ name, href, values }) =>
      html(
        "tr",
        {},
        html("th", { scope: "row", class: "entry" }, html("a", { href }, name)),
        values.map((value, index) => cell(value, index && values[0], metric)),
      ),
    );
    const cut =
      entries.length > MOST_LISTED &&
      `The first ${MOST_LISTED} of ${format.number(entries.length)}. Search to see others.`;
    return html(
      "div",
      {},
      html(
        "div",
        { class: "scroll", tabindex: 0, role: "region", "aria-label": "Scores by split" },
        html("table", { class: "dense" }, html("thead", {}, head), html("tbody", {}, rows)),
      ),
      charts.caption(cut),
    );
  }

  // An entry has `name`, `href` and `values`, one for each split. The first split is the test.
  function draw(width, view) {
    if (view.splits.length === 1)
      return [charts.nothing("No entry was scored out of distribution.")];
    if (!view.entries.length) return [charts.nothing("No entry matches.")];
    const beside = !matchMedia("(max-width: 860px)").matches;
    const plot = html("div", {}, chart(beside ? width / 2 - 28 : width, view));
    return [html("div", { class: "pair" }, plot, table(view))];
  }

  return { draw };
})();
