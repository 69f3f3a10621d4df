// Accuracy against a cost, with the Pareto front.
"use strict";

emubench.pareto = (() => {
  const { svg, format, charts } = emubench;
  const MOST_LABELS = 24;
  const crowded = (points) => points.length > 3 * MOST_LABELS;

  // The points that no other matches in both cost and loss while beating it in one.
  function front(points) {
    const best = [];
    for (const point of points.toSorted((a, b) => a.cost - b.cost || a.loss - b.loss)) {
      const last = best.at(-1);
      const twin = last && point.loss === last.loss && point.cost === last.cost;
      if (!last || twin || point.loss < last.loss) best.push(point);
    }
    return best;
  }

  const overlap = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const around = (x, y, dx, dy) => ({ left: x - dx, right: x + dx, top: y - dy, bottom: y + dy });
  const segment = ([x1, y1], [x2, y2]) =>
    around((x1 + x2) / 2, (y1 + y2) / 2, Math.abs(x2 - x1) / 2, Math.abs(y2 - y1) / 2);

  // The first free place for a label, near its point if possible. Without one it is left out.
  function freePlace(point, width, taken, box) {
    for (const reach of [9, 20, 34]) {
      for (const [dx, dy] of [
        [1, 0],
        [-1, 0],
        [0, -1],
        [0, 1],
        [1, -1],
        [-1, 1],
        [-1, -1],
        [1, 1],
      ]) {
        const step = dx && dy ? reach - 2 : reach;
        const [x, y] = [point.px + dx * (step + width / 2 + 2), point.py + dy * (step + 6)];
        const place = around(x, y, width / 2 + 2, 7.5);
        const inside =
          place.left >= box.left &&
          place.right <= box.right + 12 &&
          place.top >= box.top - 8 &&
          place.bottom <= box.bottom;
        if (inside && !taken.some((other) => overlap(place, other))) {
          const stem = reach > 9 && [point.px + dx * step, point.py + dy * step];
          return { ...place, x, y, stem };
        }
      }
    }
    return null;
  }

  // Labels keep off `lines` where they can, and always off each other.
  function label({ root, box }, points, best, taken, lines) {
    // In a crowd, only the front is named, and its names may cover other points.
    const others = points.filter((point) => (crowded(points) ? point.solver : !best.has(point)));
    const candidates = [...best, ...others];
    taken.push(...candidates.map((point) => around(point.px, point.py, 6, 6)));
    for (const point of candidates.slice(0, MOST_LABELS)) {
      const [name, strong] = [format.shorten(point.name, 26), best.has(point)];
      const width = charts.textWidth(name, strong ? 600 : 400);
      const place =
        freePlace(point, width, [...taken, ...lines], box) ?? freePlace(point, width, taken, box);
      if (!place) continue;
      taken.push(place);
      if (place.stem) root.append(charts.line("stem", point.px, point.py, ...place.stem));
      root.append(charts.text(place.x, place.y, "middle", name, strong ? "name best" : "name"));
    }
  }

  function drawReferences({ root, box, y }, references, obstacles) {
    const taken = [];
    const levels = references.map(({ value }) =>
      segment([box.left, y(value)], [box.right, y(value)]),
    );
    for (const { name, value } of references) {
      root.append(charts.line("reference", box.left, y(value), box.right, y(value)));
      const shown = format.shorten(name, Math.floor((box.right - box.left) / 7));
      const half = charts.textWidth(shown) / 2;
      const places = [box.right - half, box.left + half + 4, (box.left + box.right) / 2]
        .flatMap((x) =>
          [-9, 9].map((dy) => ({ ...around(x, y(value) + dy, half, 7.5), x, y: y(value) + dy })),
        )
        .filter(
          (place) => place.bottom <= box.bottom && !taken.some((other) => overlap(place, other)),
        );
      const clashes = (place) =>
        [...obstacles, ...levels].filter((other) => overlap(place, other)).length;
      const [place] = places.sort((a, b) => clashes(a) - clashes(b));
      if (!place) continue;
      taken.push(place);
      root.append(charts.text(place.x, place.y, "middle", shown, "reference-name"));
    }
    return { taken, levels };
  }

  // A point has `name`, `href`, `x`, `y`, `cost`, `loss`, `tip` and perhaps `interval`. One that is
  // a `solver` or `aside` is not on the front.
  function draw(width, { points, references, x, y, title, moreIsCheaper, higherIsBetter }) {
    // A very wide interval is cut off, so that it does not squeeze the points together.
    const near = ({ y, interval }) => (interval ?? []).filter((end) => end > y / 2 && end < y * 2);
    const heights = [
      ...points.flatMap((point) => [point.y, ...near(point)]),
      ...references.map(({ value }) => value),
    ];
    const chart = charts.frame({
      width,
      height: width < 480 ? 320 : 370,
      title,
      role: "group",
      x: { ...x, log: "auto", values: points.flatMap(({ x }) => [x * 0.95, x * 1.05]) },
      y: { ...y, log: "auto", values: heights },
    });
    const { root, box } = chart;
    const placed = points.map((point) => ({
      ...point,
      px: chart.x(point.x),
      py: chart.y(point.y),
    }));
    const rivals = placed.filter((point) => !point.aside && !point.solver);
    const ordered = front(rivals.length ? rivals : placed.filter((point) => !point.solver));
    const best = new Set(ordered);

    const costly = moreIsCheaper ? box.left : box.right;
    const worst = higherIsBetter ? box.bottom : box.top;
    const steps = ordered.flatMap(({ px, py }, i) => [
      [px, py],
      [ordered[i + 1]?.px ?? costly, py],
    ]);
    root.append(
      svg("path", {
        class: "beaten",
        d: charts.path([[ordered[0].px, worst], ...steps, [costly, worst]]),
      }),
      svg("path", { class: "front", d: charts.path(steps) }),
    );
    const within = (value) => Math.min(box.bottom, Math.max(box.top, chart.y(value)));
    const whiskers = (crowded(placed) ? ordered : placed).filter((point) => point.interval);
    for (const {
      px,
      interval: [low, high],
    } of whiskers) {
      root.append(charts.line("whisker", px, within(low), px, within(high)));
    }
    const edges = steps.slice(1).map((end, i) => segment(steps[i], end));
    const dots = placed.map((point) => around(point.px, point.py, 6, 6));
    const { taken, levels } = drawReferences(chart, references, [...dots, ...edges]);

    for (const point of [...placed.filter((point) => !best.has(point)), ...ordered]) {
      const strong = best.has(point);
      const dot = svg("circle", {
        class: strong ? "dot best" : point.solver ? "dot solver" : "dot",
        cx: point.px,
        cy: point.py,
        r: strong || point.solver ? 6 : crowded(placed) ? 2.5 : 4,
      });
      // The table links every entry, so the keyboard need stop only at the front.
      const link = svg(
        "a",
        {
          href: point.href,
          tabindex: strong ? 0 : -1,
          "aria-label": point.name,
        },
        dot,
      );
      charts.tooltip(link, () => [point.name, ...point.tip(), strong && "On the Pareto front"]);
      root.append(link);
    }
    label(chart, placed, best, taken, [...edges, ...levels, ...dots]);
    const key = [
      ["dot", "best", "Pareto front"],
      ["dot", "", "Other entries"],
    ];
    if (placed.some((point) => point.solver)) key.push(["dot", "solver", "Solver"]);
    if (whiskers.length) key.push(["whisker", "", "95% interval"]);
    return [root, charts.legend(key)];
  }

  return { draw };
})();
