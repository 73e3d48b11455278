// The grid in one state: its figures, its colours and its words.
// report/page/map_data.py and map_states.py describe the data. A bus or a branch goes by its index.
// `values` holds one state's series, such as values.voltage[bus]. `mode` is what the map is
// coloured by: "change", "feeder", "voltage" or "loading".

const { grid } = data;
const { buses, branches, switches, states, stories, colours } = grid;
// In values.feeder, for a bus that is on no feeder:
const AT_SUBSTATION = -1;
const UNFED = -2;
// For a figure:
const UNKNOWN = -1;
// The pointer must be this much nearer to a bus than to a branch, so short branches can be hit.
const SHARE_OF_REACH_FOR_BUSES = 0.7;

function pointAt([x, y]) {
  return L.latLng(y, x);
}

function distance(one, other) {
  return Math.hypot(one.lat - other.lat, one.lng - other.lng);
}

// List the points of a branch. Only a bent one has its path in the data.
function pathOf(branch) {
  const bentPath = branches.path[branch];
  if (bentPath) return bentPath.map(pointAt);
  return [points[branches.from[branch]], points[branches.to[branch]]];
}

const points = buses.x.map((x, bus) => pointAt([x, buses.y[bus]]));
const paths = [...branches.id.keys()].map(pathOf);

// List a path's straight pieces, each as [start, end].
function segmentsOf(path) {
  return path.slice(1).map((end, index) => [path[index], end]);
}

// Find the point halfway along a path.
function middleOf(path) {
  const segments = segmentsOf(path);
  const lengths = segments.map(([start, end]) => distance(start, end));
  let remaining = lengths.reduce((sum, length) => sum + length) / 2;
  let index = 0;
  while (remaining > lengths[index] && index < lengths.length - 1) {
    remaining -= lengths[index];
    index += 1;
  }
  const [start, end] = segments[index];
  const share = lengths[index] ? remaining / lengths[index] : 0;
  const between = (from, to) => from + share * (to - from);
  return L.latLng(between(start.lat, end.lat), between(start.lng, end.lng));
}

// Rebuild a state's series, by adding up the differences of all states up to that one.
function valuesOf(stateIndex) {
  const values = {};
  for (const [name, size] of Object.entries(grid.sizes)) values[name] = new Int32Array(size);
  for (const { changes } of states.slice(0, stateIndex + 1)) {
    for (const [name, [gaps, differences]] of Object.entries(changes)) {
      let place = 0;
      gaps.forEach((gap, index) => {
        place += gap;
        values[name][place] += differences[index];
      });
    }
  }
  return values;
}

// Give the colour of the band of a scale in which a value lies.
function colourOnScale(scale, value) {
  if (value === UNKNOWN) return colours.unknown;
  const edgesBelow = scale.edges.filter((edge) => value > edge);
  return scale.colours[edgesBelow.length];
}

function busColour(values, mode, bus) {
  const feeder = values.feeder[bus];
  if (mode === "change") return grid.scales.change.colours[values.change[bus]];
  if (feeder === UNFED) return colours.dark;
  if (mode === "voltage") return colourOnScale(grid.scales.voltage, values.voltage[bus]);
  if (mode === "loading" || feeder === AT_SUBSTATION) return colours.ink;
  return colours.feeders[feeder % colours.feeders.length];
}

// Colour a branch by its loading, or else like the end that says more: the one with the lower
// voltage, the one that changes, or the one that is on a feeder.
function branchColour(values, mode, branch) {
  const from = branches.from[branch];
  const to = branches.to[branch];
  if (mode === "loading" && values.feeder[from] !== UNFED) {
    const scale = grid.scales.loading;
    return colourOnScale(scale, values[scale.of][branch]);
  }
  let fromSaysMore = values.feeder[from] > values.feeder[to];
  if (mode === "voltage") fromSaysMore = values.voltage[from] < values.voltage[to];
  if (mode === "change") fromSaysMore = values.change[from] > values.change[to];
  return busColour(values, mode, fromSaysMore ? from : to);
}

// Write a figure of a bus or a branch, as "voltage 0.9131 pu". Give null if it is not known.
function figureText(values, name, index, unit) {
  const stored = values[name][index];
  if (stored === UNKNOWN) return null;
  const decimals = grid.decimals[name];
  return `${name} ${(stored / 10 ** decimals).toFixed(decimals)} ${unit}`;
}

// List the lines of a bus's tooltip. One that is not known is empty, and is not shown.
function describeBus(values, bus) {
  const lines = [`Bus ${buses.id[bus]}`, buses.name[bus]];
  lines.push(values.feeder[bus] === UNFED ? "no supply" : figureText(values, "voltage", bus, "pu"));
  if (values.load[bus]) lines.push(figureText(values, "load", bus, "kW"));
  if (values.change[bus]) lines.push(grid.scales.change.labels[values.change[bus]]);
  if (values.bus_fault[bus]) lines.push("breaks a limit");
  return lines;
}

// List the lines of a branch's tooltip. One that is not known is empty, and is not shown.
function describeBranch(values, branch) {
  const ends = `${buses.id[branches.from[branch]]} – ${buses.id[branches.to[branch]]}`;
  const itsSwitches = switches.filter((candidate) => candidate.branch === branch);
  const lines = [
    `Branch ${branches.id[branch]}`,
    branches.name[branch],
    `${ends}, ${values.closed[branch] ? "closed" : "open"}`,
    ...itsSwitches.map(({ id, name }) => `switch ${id} ${name ?? ""}`),
    figureText(values, "current", branch, "A"),
    figureText(values, "loading", branch, "%"),
    figureText(values, "loss", branch, "kW"),
  ];
  if (values.branch_fault[branch]) lines.push("breaks a limit");
  return lines;
}

// Yield everything that can be searched for, with the words for its kind, a function that gives
// its point, and one that gives its tooltip. A branch without named switches is a switch itself.
function* places() {
  for (const [bus, point] of points.entries()) {
    yield {
      kinds: ["bus", "node"],
      id: buses.id[bus],
      name: buses.name[bus],
      at: () => point,
      describe: (values) => describeBus(values, bus),
    };
  }
  for (const { id, name, branch, at } of switches) {
    yield {
      kinds: ["switch"],
      id,
      name,
      at: () => pointAt(at),
      describe: (values) => [`Switch ${id}`, ...describeBranch(values, branch)],
    };
  }
  const withNamedSwitches = new Set(switches.map(({ branch }) => branch));
  for (const [branch, path] of paths.entries()) {
    yield {
      kinds: withNamedSwitches.has(branch) ? ["branch", "line"] : ["branch", "line", "switch"],
      id: branches.id[branch],
      name: branches.name[branch],
      at: () => middleOf(path),
      describe: (values) => describeBranch(values, branch),
    };
  }
}

// Rank how well a place fits a query, from 0 for the best. Give null if it does not fit.
// `kind` and `rest` are the two halves of a query such as "switch 274", in lower case.
function rankOfMatch(place, query, kind, rest) {
  const wanted = query.toLowerCase();
  const texts = [place.id, place.name].filter(Boolean).map((text) => text.toLowerCase());
  const isOfKind = place.kinds.includes(kind);
  // Its kind and its id, with the same capitals.
  if (isOfKind && texts[0] === rest && query.endsWith(` ${place.id}`)) return 0;
  // Its whole id or name.
  if (texts.includes(wanted) || (isOfKind && texts.includes(rest))) return 1;
  // "line 3" for the id "line:3".
  if (texts.includes(`${kind}:${rest}`)) return 2;
  if (texts.some((text) => text.includes(wanted))) return 3;
  return null;
}

// List the places that fit what was typed into the search, the best first.
function matchesOf(typed) {
  const query = typed.trim();
  if (!query) return [];
  const kindAndRest = query.toLowerCase().match(/^(bus|node|branch|line|switch)[\s:]+(.+)$/s);
  const [, kind, rest] = kindAndRest ?? [];
  const byRank = [[], [], [], []];
  for (const place of places()) {
    const rank = rankOfMatch(place, query, kind, rest);
    if (rank !== null) byRank[rank].push(place);
  }
  return byRank.flat();
}

function indexOfLeast(numbers) {
  let least = 0;
  numbers.forEach((number, index) => {
    if (number < numbers[least]) least = index;
  });
  return least;
}

function distanceToPath(point, path) {
  const inPlane = ({ lat, lng }) => L.point(lng, lat);
  const distances = segmentsOf(path).map(([start, end]) =>
    L.LineUtil.pointToSegmentDistance(inPlane(point), inPlane(start), inPlane(end)));
  return Math.min(...distances);
}

// Give the tooltip of the bus, or else the branch, within reach of a point. Give null if none is.
function describeAt(values, point, reach) {
  const toBuses = points.map((other) => distance(point, other));
  const bus = indexOfLeast(toBuses);
  if (toBuses[bus] < SHARE_OF_REACH_FOR_BUSES * reach) return describeBus(values, bus);
  const toBranches = paths.map((path) => distanceToPath(point, path));
  const branch = indexOfLeast(toBranches);
  return toBranches[branch] < reach ? describeBranch(values, branch) : null;
}
