// Axes, legends and tooltips. Charts are drawn at their real width, so text is legible on phones.
"use strict";

emubench.charts = (() => {
  const { html, svg, format } = emubench;

  function extent(values) {
    let [low, high] = [Infinity, -Infinity];
    for (const value of values) {
      if (value == null) continue;
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
    return low <= high ? [low, high] : [0, 1];
  }

  // The smallest of 1, 2 or 5 times a power of ten that is at least `rough`.
  function roundStep(rough) {
    const power = 10 ** Math.floor(Math.log10(rough));
    return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * (1 - 1e-9));
  }

  function multiples(low, high, step) {
    const first = Math.ceil(low / step - 1e-9);
    const length = Math.floor(high / step + 1e-9) - first + 1;
    return Array.from({ length }, (_, index) => (first + index) * step);
  }

  function logTicks(low, high, count) {
    const stride = Math.max(1, Math.ceil((high - low) / count));
    const factors = [
      [1, 2, 5],
      [1, 3],
    ].find((set) => set.length * (high - low) <= count) ?? [1];
    return multiples(Math.floor(low), high, stride)
      .flatMap((power) => factors.map((factor) => factor * 10 ** power))
      .filter((value) => Math.log10(value) >= low - 1e-9 && Math.log10(value) <= high + 1e-9);
  }

  // `place` maps a value to 0..1. With `log: "auto"`, a wide range is logarithmic. There an exact
  // zero, such as the physics code's own error, gets a place of its own at the low end.
  function scale({ values, log, zero, tight, reverse, whole }) {
    const positive = values.filter((value) => value > 0);
    const [least, most] = extent(positive);
    if (log === "auto") log = least > 0 && most / least > 20 && !values.some((value) => value < 0);
    log &&= positive.length > 0;
    let [low, high] = log ? [least, most].map(Math.log10) : extent(zero ? [0, ...values] : values);
    const flat = high - low <= 1e-9 * Math.abs(high);
    const pad = flat ? (log ? 0.5 : Math.abs(high) * 0.1 || 1) : tight ? 0 : (high - low) * 0.07;
    if (log || !(zero && low === 0)) low -= pad;
    high += pad;
    const gap = log && values.includes(0) ? 0.12 : 0;
    const forward = (value) => {
      if (log && value <= 0) return gap / 3;
      return gap + ((1 - gap) * ((log ? Math.log10(value) : value) - low)) / (high - low);
    };
    return {
      log,
      place: (value) => (reverse ? 1 - forward(value) : forward(value)),
      ticks(count) {
        if (log) return [...(gap ? [0] : []), ...logTicks(low, high, count)];
        return multiples(low, high, Math.max(roundStep((high - low) / count), whole ? 1 : 0));
      },
    };
  }

  const ruler = document.createElement("canvas").getContext("2d");
  function textWidth(text, weight = 400) {
    ruler.font = `${weight} 11.5px Inter, system-ui, sans-serif`;
    return ruler.measureText(text).width;
  }

  const line = (kind, x1, y1, x2, y2) => svg("line", { class: kind, x1, y1, x2, y2 });
  const text = (x, y, anchor, content, kind) =>
    svg("text", { x, y, dy: "0.35em", "text-anchor": anchor, class: kind }, content);
  const path = (points) => points.map(([x, y], i) => `${i ? "L" : "M"}${x},${y}`).join("");

  // An empty chart. An x axis without values runs from 0 to 1, and its labels are the caller's.
  function frame({ width, height, x, y, title, role = "img" }) {
    const across = x.values ? scale(x) : { place: (value) => value, ticks: () => [] };
    const up = scale(y);
    const yText = y.format ?? format.tick;
    const yTicks = up.ticks(height / 42);
    const left = 10 + Math.max(14, ...yTicks.map((value) => textWidth(yText(value))));
    const box = { left, right: width - 12, top: 28, bottom: height - 42 };
    const toX = (value) => box.left + across.place(value) * (box.right - box.left);
    const toY = (value) => box.bottom - up.place(value) * (box.bottom - box.top);
    const root = svg("svg", { class: "chart", height, role, "aria-label": title });
    for (const value of yTicks) {
      const [at, kind] = [toY(value), value === 0 && y.zero ? "axis" : "grid"];
      root.append(line(kind, left, at, box.right, at), text(left - 7, at, "end", yText(value)));
    }
    for (const value of across.ticks(Math.max(4, width / 75))) {
      const [at, kind] = [toX(value), value === 0 && x.zero ? "axis" : "grid"];
      root.append(
        line(kind, at, box.top, at, box.bottom),
        text(at, box.bottom + 12, "middle", (x.format ?? format.tick)(value)),
      );
    }
    const named = (axis, { log }) => `${axis.label ?? ""}${log ? " · log scale" : ""}`;
    root.append(
      line("axis", left, box.bottom, box.right, box.bottom),
      text((left + box.right) / 2, height - 8, "middle", named(x, across), "title"),
      text(0, 8, "start", named(y, up), "title"),
    );
    return { root, box, x: toX, y: toY };
  }

  // Returns a function that sets what `container` shows: `draw(width)`, again at each new width.
  function canvas(container) {
    let [draw, width] = [null, 0];
    const paint = () => draw && width && container.replaceChildren(...draw(width).filter(Boolean));
    new ResizeObserver(() => {
      if (container.clientWidth === width) return;
      width = container.clientWidth;
      requestAnimationFrame(paint);
    }).observe(container);
    document.fonts.ready.then(paint);
    return (next) => {
      draw = next;
      hideTip();
      width = container.clientWidth;
      paint();
    };
  }

  const colour = (index) => `s${index % 6}`;
  const swatches = {
    line: (kind) => line(`series ${kind}`, 0, 6, 22, 6),
    block: (kind) => svg("rect", { class: `solid ${kind}`, x: 8, width: 12, height: 12, rx: 2 }),
    whisker: () => line("whisker", 18, 1, 18, 11),
    dot: (kind) => svg("circle", { class: `dot ${kind}`, cx: 16, cy: 6, r: 4.5 }),
  };
  const swatch = (shape, kind) =>
    svg("svg", { class: "chart", "aria-hidden": "true" }, swatches[shape](kind));
  const legend = (items) =>
    html(
      "div",
      { class: "legend" },
      items.map(([shape, kind, name]) => html("span", {}, swatch(shape, kind), name)),
    );

  // A legend of buttons that hide and show `items`, since one of them may dwarf the rest.
  // `draw(shown)` makes the chart. The choice is kept on the items, so it outlasts a redrawing.
  function switchable(items, shape, draw) {
    items.forEach((item, index) => (item.colour = colour(index)));
    const shown = () => items.filter((item) => !item.off);
    let chart = draw(shown());
    const buttons = items.map((item) => {
      const attributes = { type: "button", title: "Hide or show", "aria-pressed": !item.off };
      const button = html("button", attributes, swatch(shape, item.colour), item.name);
      button.addEventListener("click", () => {
        item.off = !item.off && shown().length > 1;
        button.setAttribute("aria-pressed", !item.off);
        const next = draw(shown());
        chart.replaceWith(next);
        chart = next;
      });
      return button;
    });
    return [chart, items.length > 1 && html("div", { class: "legend" }, buttons)];
  }

  const tip = document.body.appendChild(html("div", { id: "tip", role: "tooltip", hidden: "" }));
  const hideTip = () => (tip.hidden = true);
  addEventListener("pointerdown", hideTip, { capture: true });
  addEventListener("keydown", (event) => event.key === "Escape" && hideTip());

  // `lines(x, y)` gives the tooltip for a position within `node`, or nothing.
  function tooltip(node, lines) {
    function show(clientX, clientY) {
      const { left, top } = node.getBoundingClientRect();
      const content = lines(clientX - left, clientY - top);
      tip.hidden = !content;
      if (!content) return;
      tip.replaceChildren(...content.filter(Boolean).map((row) => html("div", {}, row)));
      tip.style.left = "0";
      const fit = (at, size, room) => Math.max(4, at + size + 20 > room ? at - size - 14 : at + 14);
      tip.style.top = `${scrollY + fit(clientY, tip.offsetHeight, innerHeight)}px`;
      tip.style.left = `${fit(clientX, tip.offsetWidth, innerWidth)}px`;
    }
    for (const type of ["pointermove", "pointerdown"]) {
      node.addEventListener(type, (event) => show(event.clientX, event.clientY));
    }
    // A finger leaves as soon as it lifts, so its tooltip stays until the next touch.
    node.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hideTip());
    if (node.tagName !== "a") return;
    node.addEventListener("focus", () =>
      requestAnimationFrame(() => {
        const { right, bottom } = node.getBoundingClientRect();
        show(right, bottom);
      }),
    );
    node.addEventListener("blur", hideTip);
  }

  return {
    extent,
    roundStep,
    multiples,
    scale,
    textWidth,
    line,
    text,
    path,
    frame,
    canvas,
    legend,
    tooltip,
    colour,
    switchable,
    caption: (content) => content && html("p", { class: "caption" }, content),
    nothing: (content) => html("p", { class: "empty" }, content),
  };
})();
