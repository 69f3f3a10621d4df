// Maps of truth, prediction and error on the Equal Earth projection (Savric, Patterson and Jenny).
"use strict";

emubench.maps = (() => {
  const { html, svg, format, charts, colours } = emubench;
  const [A1, A2, A3, A4, M] = [1.340264, -0.081106, 0.000893, 0.003796, Math.sqrt(3) / 2];
  const RADIAN = Math.PI / 180;
  const northing = (t) => t * (A1 + A2 * t ** 2 + t ** 6 * (A3 + A4 * t ** 2));
  const slope = (t) => A1 + 3 * A2 * t ** 2 + t ** 6 * (7 * A3 + 9 * A4 * t ** 2);

  function project([lon, lat]) {
    const t = Math.asin(M * Math.sin(lat * RADIAN));
    return [(lon * RADIAN * Math.cos(t)) / (M * slope(t)), -northing(t)];
  }

  const [RIGHT, BOTTOM] = [project([180, 0])[0], project([0, -90])[1]];

  // The parallel at a share of the map's height, and the longitude at the picture's right edge.
  function parallel(share) {
    const y = BOTTOM * (1 - 2 * share);
    let t = y;
    for (let step = 0; step < 8; step += 1) t -= (northing(t) - y) / slope(t);
    const lat = Math.asin(Math.max(-1, Math.min(1, Math.sin(t) / M))) / RADIAN;
    return { lat, edge: (RIGHT * M * slope(t)) / Math.cos(t) / RADIAN };
  }

  // Finds the nearest of `centres`, in any order, to a tenth of a degree; -1 outside the grid.
  function locator(centres, limit) {
    const apart = (a, b) => Math.abs(((((a - b) % 360) + 540) % 360) - 180);
    const spacing = Math.max(0, ...centres.slice(1).map((c, i) => apart(c, centres[i])));
    const nearest = Int32Array.from({ length: 20 * limit }, (_, tenth) => {
      const distances = centres.map((centre) => apart(centre, (tenth + 0.5) / 10 - limit));
      const least = Math.min(...distances);
      return least <= (spacing || limit) * 0.8 ? distances.indexOf(least) : -1;
    });
    return (degrees) =>
      nearest[Math.min(nearest.length - 1, Math.floor((degrees + limit) * 10))] ?? -1;
  }

  const bytes = (base64) => Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));

  function unpack({ low, step, codes }) {
    const raw = bytes(codes);
    return Float64Array.from({ length: raw.length / 2 }, (_, i) => {
      const code = raw[2 * i] + 256 * raw[2 * i + 1];
      return code === 65535 ? NaN : low + code * step;
    });
  }

  const trace = (lines) => lines.map((points) => charts.path(points.map(project))).join("");
  const meridian = (lon) => charts.multiples(-90, 90, 3).map((lat) => [lon, lat]);
  const outlines = {
    graticule: trace([
      ...charts.multiples(-120, 120, 60).map(meridian),
      ...charts.multiples(-60, 60, 30).map((lat) => [
        [-180, lat],
        [180, lat],
      ]),
    ]),
    halo: trace(
      emubench.coastlines.map((steps) => {
        let [lon, lat] = [0, 0];
        return Array.from({ length: steps.length / 2 }, (_, i) => [
          (lon += steps[2 * i]) / 10,
          (lat += steps[2 * i + 1]) / 10,
        ]);
      }),
    ),
    get coast() {
      return this.halo;
    },
    outline: `${trace([[...meridian(-180), ...meridian(180).reverse()]])}Z`,
  };

  function globe(title, grid, readout) {
    const picture = html("canvas", { role: "img", "aria-label": title });
    picture.width = 1200;
    picture.height = Math.round((picture.width * BOTTOM) / RIGHT);
    const viewBox = [-RIGHT, -BOTTOM, 2 * RIGHT, 2 * BOTTOM].join(" ");
    const overlay = svg(
      "svg",
      { viewBox, preserveAspectRatio: "none", "aria-hidden": "true" },
      Object.entries(outlines).map(([kind, d]) => svg("path", { class: kind, d })),
    );
    const cellAt = (row, lon) => {
      const column = Math.abs(lon) > 180 ? -1 : grid.column(lon);
      return row < 0 || column < 0 ? -1 : row * grid.columns + column;
    };
    charts.tooltip(picture, (x, y) => {
      const { lat, edge } = parallel(y / picture.clientHeight);
      const cell = cellAt(grid.row(lat), edge * ((2 * x) / picture.clientWidth - 1));
      return cell >= 0 && readout(cell);
    });

    // `colourOf(cell, x, y)` gives a pixel's red, green and blue, or nothing.
    function paint(colourOf) {
      const { width, height } = picture;
      const image = new ImageData(width, height);
      for (let y = 0; y < height; y += 1) {
        const { lat, edge } = parallel((y + 0.5) / height);
        const row = grid.row(lat);
        for (let x = 0; x < width; x += 1) {
          const cell = cellAt(row, edge * ((2 * x + 1) / width - 1));
          const colour = cell >= 0 && colourOf(cell, x, y);
          if (!colour) continue;
          image.data.set(colour, 4 * (y * width + x));
          image.data[4 * (y * width + x) + 3] = 255;
        }
      }
      picture.getContext("2d").putImageData(image, 0, 0);
    }
    return {
      node: html(
        "div",
        {},
        html("h4", {}, title),
        html("div", { class: "globe" }, picture, overlay),
      ),
      paint,
    };
  }

  // A few extreme cells must not wash out the rest.
  function bulk(field) {
    const values = field.filter(Number.isFinite).sort();
    return [0.01, 0.99].map((share) => values[Math.round(share * (values.length - 1))] ?? 0);
  }

  const degrees = (value, [plus, minus]) =>
    `${Math.abs(value).toFixed(1)}°${value < 0 ? minus : plus}`;
  const HATCH = [
    [176, 181, 189],
    [205, 209, 214],
  ];

  function draw({ name, unit, years, lat, lon, ...packed }) {
    const grid = { row: locator(lat, 90), column: locator(lon, 180), columns: lon.length };
    const [truth, error, bits] = [unpack(packed.truth), unpack(packed.error), bytes(packed.masked)];
    const prediction = truth.map((value, cell) => value + error[cell]);
    const insignificant = (cell) => (bits[cell >> 3] >> (7 - (cell & 7))) & 1;
    const amount = (value) =>
      Number.isNaN(value) ? "missing" : `${format.number(value, 4)} ${unit}`;
    const readout = (cell) => [
      `${degrees(lat[Math.floor(cell / lon.length)], "NS")}, ` +
        degrees(((lon[cell % lon.length] + 540) % 360) - 180, "EW"),
      `Truth: ${amount(truth[cell])}`,
      `Prediction: ${amount(prediction[cell])}`,
      `Error: ${amount(error[cell])}${insignificant(cell) ? " (not significant)" : ""}`,
    ];

    const scheme = /^mm/.test(unit) ? "moisture" : "diverging";
    const [low, high] = bulk(truth);
    const signed = Math.min(-low, high) > 0.1 * Math.max(-low, high);
    const fieldColours = signed
      ? colours.diverging(scheme, Math.max(-low, high))
      : colours.sequential(low, high);
    const errorColours = colours.diverging(scheme, Math.max(...bulk(error).map(Math.abs)));
    const shade = (field, scale) => (cell) => !Number.isNaN(field[cell]) && scale.of(field[cell]);

    const maps = ["Truth", "Prediction", "Prediction minus truth"].map((title) =>
      globe(title, grid, readout),
    );
    maps[0].paint(shade(truth, fieldColours));
    maps[1].paint(shade(prediction, fieldColours));
    const mask = html("input", { type: "checkbox", checked: "" });
    const shadeError = shade(error, errorColours);
    const paintError = () =>
      maps[2].paint((cell, x, y) =>
        mask.checked && insignificant(cell) ? HATCH[Number((x + y) % 9 > 1)] : shadeError(cell),
      );
    mask.addEventListener("change", paintError);
    paintError();

    let [area, maskedArea] = [0, 0];
    error.forEach((_, cell) => {
      const weight = Math.cos(lat[Math.floor(cell / lon.length)] * RADIAN);
      area += weight;
      maskedArea += weight * insignificant(cell);
    });
    const words =
      " Hatch differences that a t-test over the years cannot tell from zero " +
      `(5% level): ${Math.round((100 * maskedArea) / area)}% of the area`;
    return html(
      "div",
      { class: "maps" },
      maps[0].node,
      maps[1].node,
      html(
        "div",
        { class: "across" },
        colours.bar(fieldColours, format.label(`Mean ${name}, ${years.join("–")}`, unit)),
      ),
      html(
        "div",
        { class: "across" },
        maps[2].node,
        colours.bar(errorColours, format.label("Error", unit)),
        html("p", { class: "caption" }, html("label", {}, mask, words)),
      ),
    );
  }

  return { draw };
})();
