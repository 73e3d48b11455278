// A view of the grid as strokes and dots, and two ways to draw them: on the map, and for print.
// A view is { story, scene, values, mode, found }, where `found` is the point of the last search.
// A stroke is { paths, color, weight }, perhaps with an opacity and a dashArray, as in Leaflet.
// A dot is { point, radius }, perhaps with fill, outline, opacity, label, textColour and isAbove.

// With more buses than these in view:
const MOST_DOTS = 1500;
const MOST_LARGE_DOTS = 300;
const MOST_BUS_LABELS = 90;

const MOST_LABELS = 180;
const LONGEST_LABEL = 26;
const MOST_THICK_BRANCHES = 2000;
const PRINT_WIDTH_PX = 900;
const PRINT_MARGIN_PX = 40;
// The bounds of the whole grid, with a margin.
const whole = L.latLngBounds(paths.flat().concat(points)).pad(0.06);

// Group the branches into one stroke for each style, so that 20,000 of them are a dozen layers.
// The strokes are listed from the lowest to the topmost.
function strokesOf({ values, mode }) {
  const weight = paths.length > MOST_THICK_BRANCHES ? 1.3 : 2.4;
  const faults = { color: colours.fault, weight: weight + 8, opacity: 0.35, paths: [] };
  const open = { color: colours.open, weight: 1, dashArray: "4 5", paths: [] };
  const closedByColour = new Map();
  const colourOfUnchanged = grid.scales.change.colours[0];
  for (const [branch, path] of paths.entries()) {
    if (values.branch_fault[branch]) faults.paths.push(path);
    if (!values.closed[branch]) {
      open.paths.push(path);
      continue;
    }
    const color = branchColour(values, mode, branch);
    if (!closedByColour.has(color)) {
      const standsOut = mode === "change" && color !== colourOfUnchanged;
      closedByColour.set(color, { color, weight: standsOut ? 1.8 * weight : weight, paths: [] });
    }
    closedByColour.get(color).paths.push(path);
  }
  const closed = [...closedByColour.values()].sort((one, other) => one.weight - other.weight);
  return [faults, open, ...closed].filter((stroke) => stroke.paths.length);
}

// List the dots that mark what matters in a state. An earlier one's label wins over a later one's.
function marksOf({ story, scene, values, mode, found }) {
  const { weakest, transfers } = states[scene.state];
  const marks = scene.rings.map((at) => ({ point: pointAt(at), radius: 13, outline: colours.ink }));
  if (found) marks.push({ point: found, radius: 16, outline: colours.found });
  if (weakest !== null) {
    marks.push({
      point: points[weakest],
      radius: 8,
      outline: colours.ink,
      label: figureText(values, "voltage", weakest, "pu").replace("voltage", "lowest"),
      textColour: colours.ink,
      isAbove: true,
    });
  }
  if (mode === "change") {
    for (const { bus, change, label } of transfers) {
      const fill = grid.scales.change.colours[change];
      marks.push({ point: points[bus], radius: 4, fill, label, textColour: fill, isAbove: true });
    }
  }
  for (const { x, y, colour, label } of story.marks) {
    const point = pointAt([x, y]);
    marks.push({ point, radius: 6, fill: colour, outline: "white", label, textColour: colour });
  }
  return marks;
}

// List the dots of the buses within bounds. Buses get dots, and then ids, once they are few
// enough. One that breaks a limit always shows.
function busDotsOf({ values, mode }, bounds) {
  const inView = [...points.keys()].filter((bus) => bounds.contains(points[bus]));
  const radius = inView.length > MOST_LARGE_DOTS ? 2 : 3.5;
  const dots = [];
  for (const bus of inView.filter((candidate) => values.bus_fault[candidate])) {
    dots.push({ point: points[bus], radius: radius + 4, fill: colours.fault, opacity: 0.3 });
  }
  if (inView.length > MOST_DOTS) return dots;
  for (const bus of inView) {
    const colour = busColour(values, mode, bus);
    const dot = { point: points[bus], radius, fill: colour, isAbove: true };
    if (values.feeder[bus] === UNFED) Object.assign(dot, { fill: "white", outline: colour });
    if (inView.length <= MOST_BUS_LABELS) dot.label = buses.id[bus];
    dots.push(dot);
  }
  return dots;
}

function shortened(label) {
  return label.length > LONGEST_LABEL ? `${label.slice(0, LONGEST_LABEL - 1)}…` : label;
}

// Estimate the pixels that a dot's label covers. A coloured label is bold, and so a little wider.
function boxOfLabel(dot, toPixels) {
  const centre = toPixels(dot.point).add([0, dot.isAbove ? -13 : 13]);
  const halfLetterWidth = dot.textColour ? 4 : 3.7;
  const halfSize = L.point(halfLetterWidth * dot.label.length + 2, 6);
  return L.bounds(centre.subtract(halfSize), centre.add(halfSize));
}

// List a view's dots from the lowest to the topmost, without the labels that would cover others.
function labelledDots(view, bounds, toPixels) {
  const marks = marksOf(view).filter(({ point }) => bounds.contains(point));
  const busDots = busDotsOf(view, bounds);
  const covered = [];
  for (const dot of [...marks, ...busDots].filter(({ label }) => label)) {
    dot.label = shortened(dot.label);
    const box = boxOfLabel(dot, toPixels);
    if (covered.length < MOST_LABELS && !covered.some((other) => other.intersects(box))) {
      covered.push(box);
    } else {
      dot.label = null;
    }
  }
  return [...busDots, ...marks.reverse()];
}

// Draw a view's branches on a layer of the map, in place of what it held.
function drawStrokes(view, layer) {
  layer.clearLayers();
  for (const { paths: strokePaths, ...style } of strokesOf(view)) {
    L.polyline(strokePaths, { ...style, interactive: false }).addTo(layer);
  }
}

// Draw the dots that are in sight on a layer of the map, in place of what it held.
function drawDots(view, layer, map) {
  layer.clearLayers();
  const toPixels = (point) => map.latLngToContainerPoint(point);
  for (const dot of labelledDots(view, map.getBounds(), toPixels)) {
    const marker = L.circleMarker(dot.point, {
      radius: dot.radius,
      fillColor: dot.fill,
      fillOpacity: dot.fill ? dot.opacity ?? 1 : 0,
      color: dot.outline,
      stroke: Boolean(dot.outline),
      weight: 2,
      interactive: false,
    });
    marker.addTo(layer);
    if (dot.label) addLabel(marker, dot);
  }
}

// Put a dot's label on its marker. Leaflet would read a plain string as HTML, so it gets an element.
function addLabel(marker, { label, textColour, isAbove }) {
  const text = create("span", {}, label);
  if (textColour) Object.assign(text.style, { color: textColour, fontWeight: 700 });
  const direction = isAbove ? "top" : "bottom";
  marker.bindTooltip(text, { permanent: true, direction, className: "label", opacity: 1 });
}

// Draw the whole grid as an SVG that fits any paper. The map's canvas has the size of the screen.
function pictureOf(view) {
  const width = whole.getEast() - whole.getWest() || 1;
  const height = whole.getNorth() - whole.getSouth() || 1;
  const scale = PRINT_WIDTH_PX / Math.max(width, height);
  const toPixels = ({ lat, lng }) => L.point(
    PRINT_MARGIN_PX + (lng - whole.getWest()) * scale,
    PRINT_MARGIN_PX + (whole.getNorth() - lat) * scale,
  );
  const withMargins = (length) => length * scale + 2 * PRINT_MARGIN_PX;
  const picture = svgElement("svg", { viewBox: `0 0 ${withMargins(width)} ${withMargins(height)}` });
  const dots = labelledDots({ ...view, found: null }, whole, toPixels);
  for (const stroke of strokesOf(view)) picture.append(svgOfStroke(stroke, toPixels));
  for (const dot of dots) picture.append(svgOfDot(dot, toPixels));
  for (const dot of dots.filter(({ label }) => label)) picture.append(svgOfLabel(dot, toPixels));
  return picture;
}

function svgOfStroke({ paths: strokePaths, color, weight, dashArray, opacity }, toPixels) {
  const coordinates = ({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`;
  const commands = strokePaths.map((path) => `M${path.map(toPixels).map(coordinates).join("L")}`);
  return svgElement("path", {
    d: commands.join(""),
    fill: "none",
    stroke: color,
    "stroke-width": weight,
    "stroke-dasharray": dashArray ?? "none",
    opacity: opacity ?? 1,
  });
}

function svgOfDot({ point, radius, fill = "none", outline = "none", opacity = 1 }, toPixels) {
  const { x, y } = toPixels(point);
  const look = { fill, stroke: outline, "stroke-width": 2, opacity };
  return svgElement("circle", { cx: x, cy: y, r: radius, ...look });
}

function svgOfLabel({ point, label, isAbove, textColour }, toPixels) {
  const { x, y } = toPixels(point);
  const baseline = isAbove ? y - 10 : y + 18;
  const look = { fill: textColour ?? "#52606d", "font-weight": textColour ? 700 : 400 };
  return svgElement("text", { x, y: baseline, ...look }, label);
}

// Make an SVG element. A child that is a string becomes text.
function svgElement(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}
