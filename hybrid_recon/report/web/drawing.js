// A view of the grid as strokes and dots, and two ways to draw them: on the map, and for print.
// A view is { story, scene, values, mode, found }, where `found` is the place that was last sought.
// A stroke is { paths, color, weight }, perhaps with an opacity and a dashArray, as in Leaflet.
// A dot is { point, radius }, perhaps with fill, outline, opacity, label, textColour and isAbove.
// Once its label is placed, `offset` leads from the dot to the label's middle, in pixels.

// With more buses than these in view:
const MOST_DOTS = 1500;
const MOST_LARGE_DOTS = 300;
const MOST_BUS_LABELS = 90;

const MOST_LABELS = 180;
const LONGEST_LABEL = 44;
const LABEL_DISTANCE_PX = 9; // from a dot's edge to its label's middle
const STEP_RING_PX = 13;
const MOST_TRANSFERS_LABELLED = 12;
const MOST_THICK_BRANCHES = 2000;
const PRINT_WIDTH_PX = 900;
const PRINT_MARGIN_PX = 40;
// The bounds of the whole grid, with a margin.
const whole = L.latLngBounds(paths.flat().concat(points)).pad(0.06);

// Group the branches into one stroke for each style, so that 20,000 of them are a dozen layers.
// The strokes are listed from the lowest to the topmost.
function strokesOf({ story, values, mode }) {
  const weight = paths.length > MOST_THICK_BRANCHES ? 1.3 : 2.4;
  const faults = { color: colours.fault, weight: weight + 8, opacity: 0.35, paths: [] };
  const failedPaths = story.failed_branches.map((branch) => paths[branch]);
  const failed = { color: colours.failed, weight: weight + 6, opacity: 0.5, paths: failedPaths };
  const open = { color: colours.open, weight: 1, dashArray: "4 5", paths: [] };
  const closedByColour = new Map();
  const colourOfUnchanged = grid.scales.change.colours[0];
  for (const [branch, path] of paths.entries()) {
    if (values.branch_fault[branch]) faults.paths.push(path);
    if (values.open_ends[branch]) {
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
  return [faults, failed, open, ...closed].filter((stroke) => stroke.paths.length);
}

// Make the dot of a mark in the data: a source, a switch, a failed element or a unit.
function dotOfMark({ at, colour, label, is_large: isLarge }) {
  const radius = isLarge ? 10 : 6;
  return { point: pointAt(at), radius, fill: colour, outline: "white", label, textColour: colour };
}

// List the ring around a state's lowest voltage, if it has one.
function weakestBusDots(state) {
  const lowest = state.extremes["lowest voltage"];
  if (!lowest) return [];
  const label = `lowest ${lowest.value} at ${busPlace(lowest.index).heading}`;
  const look = { radius: 8, outline: colours.ink, textColour: colours.ink, isAbove: true };
  return [{ point: points[lowest.index], label, ...look }];
}

function transferDots(state) {
  return state.transfers.slice(0, MOST_TRANSFERS_LABELLED).map(({ bus, change, label }) => {
    const fill = grid.scales.change.colours[change];
    return { point: points[bus], radius: 4, fill, label, textColour: fill, isAbove: true };
  });
}

// List the dots that mark what matters in a state. An earlier one's label wins over a later one's.
function marksOf({ story, scene, mode, found }) {
  const state = states[scene.state];
  const dots = [];
  let marked = [...story.marks, ...scene.marks].map(dotOfMark);
  if (scene.step) {
    const dot = dotOfMark(scene.step);
    dots.push({ ...dot, radius: STEP_RING_PX, fill: undefined, outline: dot.fill }, { ...dot, label: null });
    // A neighbour's label could be taken for that of the step.
    marked = marked.map((other) => ({ ...other, label: null }));
  }
  if (found) dots.push({ point: found.at(), radius: 16, outline: colours.found });
  dots.push(...weakestBusDots(state), ...marked);
  if (mode === "change") dots.push(...transferDots(state));
  return dots;
}

// List the dots of the buses within bounds. Buses get dots, and then labels, once they are few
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
    if (inView.length <= MOST_BUS_LABELS) dot.label = busLabel(bus);
    dots.push(dot);
  }
  return dots;
}

// Leave out the middle of a long label, since its end has the id.
function shortened(label) {
  const half = LONGEST_LABEL / 2;
  return label.length > LONGEST_LABEL ? `${label.slice(0, half)}…${label.slice(1 - half)}` : label;
}

// List the boxes of pixels that a dot's label may cover, the preferred one first. They are shifted
// sideways to stay within the picture's width. A coloured label is bold, and so a little wider.
function boxesOfLabel(dot, toPixels, width) {
  const halfLetterWidth = dot.textColour ? 3.5 : 3.2;
  const halfSize = L.point(halfLetterWidth * dot.label.length + 3, 6);
  const { x, y } = toPixels(dot.point);
  const xInside = Math.max(halfSize.x, Math.min(x, width - halfSize.x));
  const rise = (dot.isAbove ? 1 : -1) * (dot.radius + LABEL_DISTANCE_PX);
  const heights = dot.textColour ? [y - rise, y + rise] : [y - rise];
  const centres = heights.map((height) => L.point(xInside, height));
  return centres.map((centre) => L.bounds(centre.subtract(halfSize), centre.add(halfSize)));
}

function boxAround(centre) {
  const halfSize = L.point(STEP_RING_PX, STEP_RING_PX);
  return L.bounds(centre.subtract(halfSize), centre.add(halfSize));
}

// List a view's dots from the lowest to the topmost, without the labels that would cover others.
// `width` is that of the picture, in pixels.
function labelledDots(view, bounds, toPixels, width) {
  const marks = marksOf(view).filter(({ point }) => bounds.contains(point));
  const busDots = busDotsOf(view, bounds);
  // No label may hide the switch that has just moved.
  const covered = view.scene.step ? [boxAround(toPixels(pointAt(view.scene.step.at)))] : [];
  const isFree = (box) => !covered.some((other) => other.intersects(box));
  for (const dot of [...marks, ...busDots].filter(({ label }) => label)) {
    dot.label = shortened(dot.label);
    const box = boxesOfLabel(dot, toPixels, width).find(isFree);
    if (box && covered.length < MOST_LABELS) {
      covered.push(box);
      dot.offset = box.getCenter().subtract(toPixels(dot.point));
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
  for (const dot of labelledDots(view, map.getBounds(), toPixels, map.getSize().x)) {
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
function addLabel(marker, { label, textColour, offset }) {
  const text = create("span", {}, label);
  if (textColour) Object.assign(text.style, { color: textColour, fontWeight: 700 });
  const place = { direction: "center", offset };
  marker.bindTooltip(text, { permanent: true, className: "label", opacity: 1, ...place });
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
  const dots = labelledDots({ ...view, found: null }, whole, toPixels, withMargins(width));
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

function svgOfLabel({ point, label, offset, textColour }, toPixels) {
  const { x, y } = toPixels(point).add(offset);
  const look = { fill: textColour ?? "#52606d", "font-weight": textColour ? 700 : 400 };
  return svgElement("text", { x, y, "dominant-baseline": "middle", ...look }, label);
}

// Make an SVG element. A child that is a string becomes text.
function svgElement(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}
