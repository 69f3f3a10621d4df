// A grid's cells on the Equal Earth projection (Savric, Patterson and Jenny). A regional grid gets
// the part of the map that it covers, centred on its own meridian.
"use strict";

emubench.globe = (() => {
  const { html, svg, charts } = emubench;
  const [A1, A2, A3, A4, M] = [1.340264, -0.081106, 0.000893, 0.003796, Math.sqrt(3) / 2];
  const RADIAN = Math.PI / 180;
  const [WIDTH, NARROWEST] = [1200, 1.25];
  const northing = (t) => t * (A1 + A2 * t ** 2 + t ** 6 * (A3 + A4 * t ** 2));
  const slope = (t) => A1 + 3 * A2 * t ** 2 + t ** 6 * (7 * A3 + 9 * A4 * t ** 2);
  const wrapped = (lon) => ((((lon + 180) % 360) + 360) % 360) - 180;
  const ascending = (values) => values.toSorted((a, b) => a - b);
  const gaps = (sorted) => sorted.slice(1).map((value, i) => value - sorted[i]);

  function project([lon, lat]) {
    const t = Math.asin(M * Math.sin(lat * RADIAN));
    return [(lon * RADIAN * Math.cos(t)) / (M * slope(t)), -northing(t)];
  }

  // The latitude at the projection's `y`, and the degrees of longitude in a unit of its `x`.
  function parallel(y) {
    let t = -y;
    for (let step = 0; step < 8; step += 1) t -= (northing(t) + y) / slope(t);
    const lat = Math.asin(Math.sin(t) / M) / RADIAN;
    return { lat, stretch: (M * slope(t)) / Math.cos(t) / RADIAN };
  }

  // The degrees that the cells cover. Longitudes start after their widest gap.
  function coverage(lat, lon) {
    const around = ascending(lon.map(wrapped));
    const steps = gaps([...around, around[0] + 360]);
    const widest = steps.indexOf(charts.extent(steps)[1]);
    const west = around[(widest + 1) % around.length];
    const [south, north] = charts.extent(lat);
    const width = 360 - steps[widest];
    const whole = width >= 270 && north - south >= 110;
    return { whole, south, north, west, east: west + width, ring: width >= 270 };
  }

  // The part of the projection to show, and the meridian in its middle.
  function view({ whole, ring, south, north, west, east }, margin) {
    const centre = ring ? 0 : (west + east) / 2;
    const reach = ring ? 180 : Math.min(180, (east - west) / 2 + margin);
    const [low, high] = whole
      ? [-90, 90]
      : [Math.max(-90, south - margin), Math.min(90, north + margin)];
    const widestAt = Math.min(high, Math.max(low, 0));
    const top = project([0, high])[1];
    const height = project([0, low])[1] - top;
    const width = Math.max(2 * project([reach, widestAt])[0], NARROWEST * height);
    return { centre, left: -width / 2, top, width, height };
  }

  // Finds the nearest of `centres`, which may be in any order; -1 if none is within `reach`.
  function locator(centres, reach, turns = [0]) {
    const sorted = turns
      .flatMap((turn) => centres.map((at, index) => ({ at: at + turn, index })))
      .sort((a, b) => a.at - b.at);
    return (value) => {
      let [below, above] = [0, sorted.length - 1];
      while (above - below > 1) {
        const middle = (below + above) >> 1;
        if (sorted[middle].at <= value) below = middle;
        else above = middle;
      }
      const nearest = sorted[value - sorted[below].at < sorted[above].at - value ? below : above];
      return Math.abs(nearest.at - value) <= reach ? nearest.index : -1;
    };
  }

  const spacing = (centres) =>
    centres.length > 1 ? charts.extent(gaps(ascending(centres)))[1] : 1;

  // `cellsOn(lat)(lon)` is the index of the cell at a place, or -1.
  function layout(lat, lon) {
    const area = coverage(lat, lon);
    const eastward = lon.map((value) => (((value - area.west + 1e-6) % 360) + 360) % 360);
    const [down, across] = [spacing(lat), spacing(eastward)];
    // A global grid's outer rows may stop short of the poles.
    const share = area.whole ? 0.8 : 0.501;
    const rowOf = locator(lat, share * down);
    const columnOf = locator(lon.map(wrapped), share * across, [-360, 0, 360]);
    function cellsOn(latitude) {
      const row = rowOf(latitude);
      return (longitude) => {
        const column = row < 0 ? -1 : columnOf(longitude);
        return column < 0 ? -1 : row * lon.length + column;
      };
    }
    const size = Math.max(area.north - area.south, area.east - area.west);
    const margin = Math.max(down, across) / 2 + 0.03 * size;
    const place = (cell) => [lat[Math.floor(cell / lon.length)], lon[cell % lon.length]];
    return { area, box: view(area, margin), cellsOn, place };
  }

  // The cell under each pixel. All maps of a figure share it.
  function rasterise({ box, cellsOn }) {
    const height = Math.max(1, Math.round((WIDTH * box.height) / box.width));
    const cells = new Int32Array(WIDTH * height).fill(-1);
    for (let y = 0; y < height; y += 1) {
      const { lat, stretch } = parallel(box.top + (box.height * (y + 0.5)) / height);
      const cellAt = cellsOn(lat);
      for (let x = 0; x < WIDTH; x += 1) {
        const east = stretch * (box.left + (box.width * (x + 0.5)) / WIDTH);
        if (Math.abs(east) <= 180) cells[y * WIDTH + x] = cellAt(wrapped(east + box.centre));
      }
    }
    return { cells, height };
  }

  // The file holds each line as steps in tenths of a degree.
  const coastlines = emubench.coastlines.map((steps) => {
    let [lon, lat] = [0, 0];
    return Array.from({ length: steps.length / 2 }, (_, i) => [
      (lon += steps[2 * i]) / 10,
      (lat += steps[2 * i + 1]) / 10,
    ]);
  });

  function outlines({ area, box }) {
    const trace = (lines) => lines.map((points) => charts.path(points.map(project))).join("");
    const meridian = (lon) => charts.multiples(-90, 90, 1).map((lat) => [lon, lat]);
    const turned = (lon) => (box.centre ? wrapped(lon - box.centre) : lon);
    const pieces = [];
    for (const line of coastlines) {
      line.forEach(([lon, lat], i) => {
        const crossesEdge = i > 0 && Math.abs(turned(lon) - turned(line[i - 1][0])) > 180;
        if (i === 0 || crossesEdge) pieces.push([]);
        pieces.at(-1).push([turned(lon), lat]);
      });
    }
    const step = area.whole ? 30 : Math.max(1, charts.roundStep((area.north - area.south) / 5));
    const parallels = charts
      .multiples(-89, 89, step)
      .map((lat) => [-180, 180].map((x) => [x, lat]));
    const meridians = charts.multiples(-180, 179, 2 * step).map((lon) => meridian(turned(lon)));
    const coast = trace(pieces);
    return {
      graticule: trace([...meridians, ...parallels]),
      halo: coast,
      coast,
      outline: `${trace([[...meridian(-180), ...meridian(180).reverse()]])}Z`,
    };
  }

  const degrees = (value, [plus, minus]) =>
    `${Math.abs(value).toFixed(1)}°${value < 0 ? minus : plus}`;
  const [latText, lonText] = [(lat) => degrees(lat, "NS"), (lon) => degrees(wrapped(lon), "EW")];

  // What a figure's maps share. `map(title, readout)` makes one of them.
  function grid({ lat, lon }) {
    const shape = layout(lat, lon);
    const { area, box, place } = shape;
    const [{ cells, height }, lines] = [rasterise(shape), outlines(shape)];

    // `colourOf(cell, x, y)` gives a pixel's red, green and blue, or nothing.
    function paint(picture, colourOf) {
      const image = new ImageData(WIDTH, height);
      const { data } = image;
      cells.forEach((cell, pixel) => {
        const colour = cell >= 0 && colourOf(cell, pixel % WIDTH, Math.floor(pixel / WIDTH));
        if (!colour) return;
        for (let channel = 0; channel < 3; channel += 1)
          data[4 * pixel + channel] = colour[channel];
        data[4 * pixel + 3] = 255;
      });
      picture.getContext("2d").putImageData(image, 0, 0);
    }

    function map(title, readout) {
      const picture = html("canvas", { role: "img", "aria-label": title, width: WIDTH, height });
      const viewBox = [box.left, box.top, box.width, box.height].join(" ");
      const overlay = svg(
        "svg",
        { viewBox, preserveAspectRatio: "none", "aria-hidden": "true" },
        Object.entries(lines).map(([kind, d]) => svg("path", { class: kind, d })),
      );
      charts.tooltip(picture, (x, y) => {
        const zoom = WIDTH / picture.clientWidth;
        const cell = cells[Math.floor(y * zoom) * WIDTH + Math.floor(x * zoom)];
        if (!(cell >= 0)) return null;
        const [latitude, longitude] = place(cell);
        return [`${latText(latitude)}, ${lonText(longitude)}`, ...readout(cell)];
      });
      const frame = html("div", { class: area.whole ? "globe" : "globe region" }, picture, overlay);
      frame.classList.toggle("squarish", box.width < 1.7 * box.height);
      return {
        node: html("div", {}, html("h4", {}, html("bdi", {}, title)), frame),
        paint: (colourOf) => paint(picture, colourOf),
      };
    }

    const span = [`${latText(area.south)} to ${latText(area.north)}`];
    if (!area.ring) span.push(`${lonText(area.west)} to ${lonText(area.east)}`);
    return {
      map,
      weight: (cell) => Math.cos(place(cell)[0] * RADIAN),
      region: area.whole ? null : `Cells from ${span.join(", and from ")}.`,
    };
  }

  return { grid };
})();
