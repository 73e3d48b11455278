// A view of the grid as strokes and dots, and two ways to draw them: on the map, and for print.
// A view is { story, scene, values, mode, found }.

const MOST_DOTS = 1500;
const MOST_LABELS = 90;
const LONGEST_LABEL = 26;
const whole = L.latLngBounds(paths.flat().concat(points)).pad(0.06);

// One stroke for each style, so that 20,000 branches are a dozen layers.
function strokesOf({ values, mode }) {
  const weight = paths.length > 2000 ? 1.3 : 2.4;
  const faults = { color: colours.fault, weight: weight + 8, opacity: 0.35, paths: [] };
  const open = { color: colours.open, weight: 1, dashArray: "4 5", paths: [] };
  const byColour = new Map();
  const unchanged = grid.scales.change.colours[0];
  paths.forEach((path, branch) => {
    if (values.branch_fault[branch]) faults.paths.push(path);
    if (!values.closed[branch]) return open.paths.push(path);
    const color = branchColour(values, mode, branch);
    const standsOut = mode === "change" && color !== unchanged;
    if (!byColour.has(color)) byColour.set(color, { color, weight: weight * (standsOut ? 1.8 : 1), paths: [] });
    byColour.get(color).paths.push(path);
  });
  const closed = [...byColour.values()].sort((one, other) => one.weight - other.weight);
  return [faults, open, ...closed].filter((stroke) => stroke.paths.length);
}

// What matters in a state, in the order in which labels claim their room.
function marksOf({ story, scene, values, mode, found }) {
  const { weakest, transfers } = states[scene.state];
  const marks = scene.rings.map((at) => ({ point: pointAt(at), radius: 13, outline: colours.ink }));
  if (found) marks.push({ point: found, radius: 16, outline: colours.found });
  if (weakest !== null) {
    const label = figure(values, "voltage", weakest, "pu").replace("voltage", "lowest");
    marks.push({ point: points[weakest], radius: 8, outline: colours.ink, label, textColour: colours.ink, isAbove: true });
  }
  for (const { bus, change, label } of mode === "change" ? transfers : []) {
    const colour = grid.scales.change.colours[change];
    marks.push({ point: points[bus], radius: 4, fill: colour, label, textColour: colour, isAbove: true });
  }
  for (const { x, y, colour, label } of story.marks) {
    marks.push({ point: pointAt([x, y]), radius: 6, fill: colour, outline: "white", label, textColour: colour });
  }
  return marks;
}

// Buses get dots, and then ids, once there is room for them. One that breaks a limit always shows.
function dotsOf({ values, mode }, bounds) {
  const inView = [...points.keys()].filter((bus) => bounds.contains(points[bus]));
  const radius = inView.length > 300 ? 2 : 3.5;
  const faults = inView.filter((bus) => values.bus_fault[bus]).map((bus) =>
    ({ point: points[bus], radius: radius + 4, fill: colours.fault, opacity: 0.3 }));
  const dots = (inView.length <= MOST_DOTS ? inView : []).map((bus) => {
    const colour = busColour(values, mode, bus);
    const look = values.feeder[bus] === DARK ? { fill: "white", outline: colour } : { fill: colour };
    return { point: points[bus], radius, ...look, label: inView.length <= MOST_LABELS && buses.id[bus], isAbove: true };
  });
  return [...faults, ...dots];
}

// The view's dots from the lowest to the topmost, without the labels that would cover others.
function labelledDots(view, bounds, toPixels) {
  const marks = marksOf(view).filter(({ point }) => bounds.contains(point));
  const dots = dotsOf(view, bounds);
  const taken = [];
  for (const dot of [...marks, ...dots].filter(({ label }) => label)) {
    const text = dot.label.length > LONGEST_LABEL ? `${dot.label.slice(0, LONGEST_LABEL - 1)}…` : dot.label;
    const centre = toPixels(dot.point).add([0, dot.isAbove ? -13 : 13]);
    const half = L.point((dot.textColour ? 4 : 3.7) * text.length + 2, 6);
    const box = L.bounds(centre.subtract(half), centre.add(half));
    dot.label = taken.length < 2 * MOST_LABELS && !taken.some((other) => other.intersects(box)) && text;
    if (dot.label) taken.push(box);
  }
  return [...dots, ...marks.reverse()];
}

function drawStrokes(view, layer) {
  layer.clearLayers();
  for (const { paths: own, ...style } of strokesOf(view)) {
    L.polyline(own, { ...style, interactive: false }).addTo(layer);
  }
}

function drawDots(view, layer, map) {
  layer.clearLayers();
  for (const dot of labelledDots(view, map.getBounds(), (point) => map.latLngToContainerPoint(point))) {
    const marker = L.circleMarker(dot.point, {
      radius: dot.radius, fillColor: dot.fill, fillOpacity: dot.fill ? dot.opacity ?? 1 : 0,
      color: dot.outline, stroke: Boolean(dot.outline), weight: 2, interactive: false,
    }).addTo(layer);
    if (!dot.label) continue;
    const text = create("span", {}, dot.label);
    if (dot.textColour) Object.assign(text.style, { color: dot.textColour, fontWeight: 700 });
    marker.bindTooltip(text, { permanent: true, direction: dot.isAbove ? "top" : "bottom", className: "label", opacity: 1 });
  }
}

// The map's canvas has the size of the screen. This picture fits any paper, and holds the whole grid.
function pictureOf(view) {
  const [width, margin] = [900, 40];
  const [across, down] = [whole.getEast() - whole.getWest() || 1, whole.getNorth() - whole.getSouth() || 1];
  const scale = width / Math.max(across, down);
  const toPixels = ({ lat, lng }) => L.point(margin + (lng - whole.getWest()) * scale, margin + (whole.getNorth() - lat) * scale);
  const picture = shape("svg", { viewBox: `0 0 ${across * scale + 2 * margin} ${down * scale + 2 * margin}` });
  for (const { paths: own, color, weight, dashArray = "none", opacity = 1 } of strokesOf(view)) {
    const d = own.map((path) => `M${path.map(toPixels).map(({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}`);
    picture.append(shape("path", { d: d.join(""), fill: "none", stroke: color, "stroke-width": weight, "stroke-dasharray": dashArray, opacity }));
  }
  const dots = labelledDots({ ...view, found: null }, whole, toPixels);
  for (const { point, radius, fill = "none", outline = "none", opacity = 1 } of dots) {
    const { x, y } = toPixels(point);
    picture.append(shape("circle", { cx: x, cy: y, r: radius, fill, stroke: outline, "stroke-width": 2, opacity }));
  }
  for (const { point, label, isAbove, textColour } of dots.filter((dot) => dot.label)) {
    const { x, y } = toPixels(point);
    const look = { fill: textColour ?? "#52606d", "font-weight": textColour ? 700 : 400 };
    picture.append(shape("text", { x, y: y + (isAbove ? -10 : 18), ...look }, label));
  }
  return picture;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}
