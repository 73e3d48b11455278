// The report's map. `map_data.py` describes the data. Names only ever go in as text.
"use strict";
const element = (id) => document.getElementById(id);
const grid = JSON.parse(element("grid").textContent);
const { buses, branches, states, colours } = grid;
const DARK = -2, UNKNOWN = -1;
const MOST_DOTS = 1500, MOST_LABELS = 90, REACH_PX = 9;

const points = buses.x.map((x, bus) => L.latLng(buses.y[bus], x));
const paths = branches.from.map((from, branch) =>
  branches.path[branch]?.map(([x, y]) => L.latLng(y, x)) ?? [points[from], points[branches.to[branch]]]);
const whole = L.latLngBounds(paths.flat().concat(points)).pad(0.04);
const map = L.map("map", {
  crs: L.CRS.Simple, preferCanvas: true, attributionControl: false, minZoom: -12, maxZoom: 6, zoomSnap: 0,
});
map.zoomControl.setPosition("topright");
const lines = L.layerGroup().addTo(map), dots = L.layerGroup().addTo(map);
let shown = 0, now = {}, found = null, labelBoxes = [];

function valuesOf(state) {
  const values = {};
  for (const [name, size] of Object.entries(grid.sizes)) values[name] = new Int32Array(size);
  for (const { changes } of states.slice(0, state + 1)) {
    for (const [name, [gaps, steps]] of Object.entries(changes)) {
      let at = 0;
      gaps.forEach((gap, i) => { at += gap; values[name][at] += steps[i]; });
    }
  }
  return values;
}

function onScale(scale, value) {
  if (value === UNKNOWN) return colours.unknown;
  return scale.colours[scale.edges.filter((edge) => value > edge).length];
}

function busColour(bus) {
  const feeder = now.feeder[bus], mode = element("colour").value;
  if (feeder === DARK) return colours.dark;
  if (mode === "voltage") return onScale(grid.scales.voltage, now.voltage[bus]);
  return mode === "loading" || feeder < 0 ? colours.ink : colours.feeders[feeder % colours.feeders.length];
}

function branchColour(branch) {
  const ends = [branches.from[branch], branches.to[branch]], mode = element("colour").value;
  if (now.feeder[ends[0]] === DARK) return colours.dark;
  if (mode === "loading") return onScale(grid.scales.loading, now[grid.scales.loading.of][branch]);
  const first = mode === "voltage" ? now.voltage[ends[0]] < now.voltage[ends[1]] : now.feeder[ends[0]] > now.feeder[ends[1]];
  return busColour(ends[first ? 0 : 1]);
}

// One polyline for each colour, so that 20,000 branches are a dozen layers.
function drawLines() {
  const byColour = new Map([["open", []]]), weight = paths.length > 2000 ? 1.3 : 2.4;
  paths.forEach((path, branch) => {
    const colour = now.closed[branch] ? branchColour(branch) : "open";
    if (!byColour.has(colour)) byColour.set(colour, []);
    byColour.get(colour).push(path);
  });
  lines.clearLayers();
  for (const [colour, own] of byColour) {
    const style = colour === "open" ? { color: colours.open, weight: 1, dashArray: "4 5" } : { color: colour, weight };
    if (own.length) L.polyline(own, { ...style, interactive: false }).addTo(lines);
  }
}

function addDot(point, radius, fillColor, outline, label, labelColour) {
  const style = { radius, fillColor, fillOpacity: fillColor ? 1 : 0, color: outline, stroke: !!outline, weight: 2, interactive: false };
  const dot = L.circleMarker(point, style).addTo(dots);
  if (!label) return;
  const text = document.createElement("span");
  text.textContent = label.length > 26 ? `${label.slice(0, 25)}…` : label;
  const centre = map.latLngToContainerPoint(point).add([0, labelColour ? 13 : -13]);
  const half = L.point(3.7 * text.textContent.length, 6), box = L.bounds(centre.subtract(half), centre.add(half));
  if (labelBoxes.some((other) => other.intersects(box))) return;
  labelBoxes.push(box);
  if (labelColour) Object.assign(text.style, { color: labelColour, fontWeight: 700 });
  dot.bindTooltip(text, { permanent: true, direction: labelColour ? "bottom" : "top", className: "label", opacity: 1 });
}

// Dots and labels appear once there is room for them.
function drawDots() {
  const view = map.getBounds(), inView = [...points.keys()].filter((bus) => view.contains(points[bus]));
  dots.clearLayers();
  labelBoxes = [];
  for (const { x, y, colour, label } of grid.marks.filter((mark) => view.contains([mark.y, mark.x]))) {
    addDot([y, x], 6, colour, "white", labelBoxes.length < MOST_LABELS && label, colour);
  }
  const marks = dots.getLayers();
  for (const bus of inView.length <= MOST_DOTS ? inView : []) {
    const isDark = now.feeder[bus] === DARK, label = inView.length <= MOST_LABELS && buses.id[bus];
    addDot(points[bus], inView.length > 300 ? 2 : 3.5, isDark ? "white" : busColour(bus), isDark && colours.dark, label);
  }
  marks.forEach((mark) => mark.bringToFront());
  for (const [x, y] of states[shown].rings) addDot([y, x], 13, null, colours.ink);
  if (found) addDot(found, 16, null, colours.found);
}

function drawLegend() {
  const scale = grid.scales[element("colour").value];
  const entries = [...(scale ? scale.labels.map((label, i) => [label, scale.colours[i]]) : []), ...grid.legend];
  element("legend").replaceChildren(...entries.map(([label, colour]) => {
    const entry = document.createElement("span"), swatch = document.createElement("i");
    swatch.style.background = colour;
    entry.append(swatch, label);
    return entry;
  }));
}

function show(state) {
  shown = element("state").value = state;
  now = valuesOf(state);
  element("status").textContent = `${states[state].title}. ${states[state].note}`;
  element("previous").disabled = state === 0;
  element("next").disabled = state === states.length - 1;
  for (const chooser of document.querySelectorAll("[data-state]")) {
    const isShown = Number(chooser.dataset.state) === state;
    if (chooser.tagName === "TR") chooser.classList.toggle("chosen", isShown);
    else chooser.setAttribute("aria-pressed", isShown);
  }
  element("tooltip").hidden = true;
  drawLines();
  drawDots();
  drawLegend();
}

function figure(label, name, index, unit) {
  const value = now[name][index], decimals = grid.decimals[name];
  return value === UNKNOWN ? null : `${label} ${(value / 10 ** decimals).toFixed(decimals)} ${unit}`;
}

function describeBus(bus) {
  const voltage = now.feeder[bus] === DARK ? "no supply" : figure("voltage", "voltage", bus, "pu");
  return [`Bus ${buses.id[bus]}`, buses.name[bus], voltage, buses.note[bus]];
}

function describeBranch(branch) {
  const ends = `${buses.id[branches.from[branch]]} – ${buses.id[branches.to[branch]]}`;
  return [
    `Branch ${branches.id[branch]}`, branches.name[branch], `${ends}, ${now.closed[branch] ? "closed" : "open"}`,
    ...(branches.switches[branch] ?? []).map(([id, name]) => `switch ${id} ${name ?? ""}`),
    figure("current", "current", branch, "A"), figure("loading", "loading", branch, "%"), figure("loss", "loss", branch, "kW"),
  ];
}

function tell(texts, point) {
  const tooltip = element("tooltip"), at = map.latLngToContainerPoint(point), size = map.getSize();
  tooltip.hidden = !texts;
  if (!texts) return;
  tooltip.textContent = texts.filter(Boolean).join("\n");
  tooltip.style.left = `${at.x + (at.x > size.x / 2 ? -18 - tooltip.offsetWidth : 18)}px`;
  tooltip.style.top = `${at.y + (at.y > size.y / 2 ? -12 - tooltip.offsetHeight : 12)}px`;
}

function describeAt(point) {
  const flat = ({ lat, lng }) => L.point(lng, lat), here = flat(point), reach = REACH_PX / 2 ** map.getZoom();
  let nearest = reach * 0.7, describe = () => null;
  points.forEach((other, bus) => {
    const distance = here.distanceTo(flat(other));
    if (distance < nearest) [nearest, describe] = [distance, () => describeBus(bus)];
  });
  if (describe()) return describe();
  nearest = reach;
  paths.forEach((path, branch) => path.slice(1).forEach((end, i) => {
    const distance = L.LineUtil.pointToSegmentDistance(here, flat(path[i]), flat(end));
    if (distance < nearest) [nearest, describe] = [distance, () => describeBranch(branch)];
  }));
  return describe();
}

// Whole matches come first. Enter again goes on to the next match.
let lastQuery = "", turn = 0;
function search() {
  const query = element("search").value.trim().toLowerCase(), matches = [];
  const consider = (names, path, describe) => {
    const texts = names.filter(Boolean).map((name) => name.toLowerCase());
    if (query && texts.some((text) => text.includes(query))) matches.push({ isWhole: texts.includes(query), path, describe });
  };
  points.forEach((point, bus) => consider([buses.id[bus], buses.name[bus]], [point], () => describeBus(bus)));
  paths.forEach((path, branch) => consider(
    [branches.id[branch], branches.name[branch], ...(branches.switches[branch] ?? []).flat()], path, () => describeBranch(branch)));
  matches.sort((one, other) => other.isWhole - one.isWhole);
  turn = query === lastQuery ? turn + 1 : 0;
  lastQuery = query;
  const match = matches[turn % matches.length];
  found = match && match.path[match.path.length >> 1];
  if (match?.path.length === 2) found = L.latLngBounds(match.path).getCenter();
  element("status").textContent = match
    ? `Match ${turn % matches.length + 1} of ${matches.length}: ${match.describe()[0]}.` : query && "Nothing has that id or name.";
  if (match) map.setView(found, Math.max(map.getZoom(), closeZoom()), { animate: false });
  drawDots();
  tell(match?.describe(), found ?? whole.getCenter());
}

const closeZoom = () => map.getBoundsZoom(whole) + Math.max(0.5, Math.log2(points.length / 40) / 2);

states.forEach(({ title, button }, state) => {
  element("state").add(new Option(title, state));
  if (!button) return;
  const chooser = Object.assign(document.createElement("button"), { textContent: button });
  chooser.dataset.state = state;
  element("views").append(chooser, " ");
});
for (const chooser of document.querySelectorAll("[data-state]")) {
  chooser.onclick = () => {
    show(Number(chooser.dataset.state));
    const [ring] = states[shown].rings;
    if (ring && !map.getBounds().contains([ring[1], ring[0]])) map.panTo([ring[1], ring[0]]);
    element("frame").scrollIntoView({ block: "nearest" });
  };
}
for (const id of ["views", "previous", "state", "next"]) element(id).hidden = states.length === 1;
element("state").onchange = (event) => show(Number(event.target.value));
element("previous").onclick = () => show(shown - 1);
element("next").onclick = () => show(shown + 1);
element("colour").onchange = () => show(shown);
element("fit").onclick = () => map.fitBounds(whole, { animate: false });
element("search").addEventListener("keydown", ({ key }) => key === "Enter" && search());
map.fitBounds(whole);
map.on("moveend", drawDots).on("mousemove click", ({ latlng }) => tell(describeAt(latlng), latlng));
map.on("movestart mouseout", () => { element("tooltip").hidden = true; });
show(grid.first_shown);
