// The grid in one state: its figures and its colours.
// report/page/map_data.py and map_states.py describe the data. A bus or a branch goes by its index.
// `values` holds one state's series, such as values.voltage[bus]. `mode` is what the map is
// coloured by: "change", "feeder", "loading", or the name of a value by bus, such as "voltage".

const { grid } = data;
const { buses, branches, switches, states, stories, colours } = grid;
// In values.feeder, for a bus that is on no feeder:
const AT_SUBSTATION = -1;
const UNFED = -2;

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
  for (const name of Object.keys(states[stateIndex].changes)) {
    values[name] = new Float64Array(grid.sizes[name]);
  }
  for (const { changes } of states.slice(0, stateIndex + 1)) {
    for (const [name, [gaps, differences]] of Object.entries(changes)) {
      if (!values[name]) continue;
      let place = 0;
      gaps.forEach((gap, index) => {
        place += gap;
        values[name][place] += differences[index];
      });
    }
  }
  return values;
}

// Give the stored figure of a bus or a branch, or null if it is not known.
function figureOf(values, name, index) {
  const stored = values[name]?.[index] ?? grid.unknown;
  return stored === grid.unknown ? null : stored;
}

// List the quantities that a state has for each "bus", or for each "branch".
function quantitiesOf(values, element) {
  return grid.quantities.filter((quantity) => quantity.element === element && values[quantity.name]);
}

// Write a quantity's figure at a bus or a branch, without its unit. Give null if it is not known.
function figureText(values, { name, decimals }, index) {
  const stored = figureOf(values, name, index);
  return stored === null ? null : (stored / 10 ** decimals).toFixed(decimals);
}

// Give the colour of the band of a scale in which the figure of a bus or a branch lies.
function colourOnScale(values, scale, index) {
  const stored = figureOf(values, scale.of, index);
  if (stored === null) return colours.unknown;
  const edgesBelow = scale.edges.filter((edge) => stored > edge);
  return scale.colours[edgesBelow.length];
}

function feederColour(feeder) {
  return colours.feeders[feeder % colours.feeders.length];
}

function busColour(values, mode, bus) {
  const feeder = values.feeder[bus];
  const scale = grid.scales[mode]; // Feeders have none.
  if (mode === "change") return scale.colours[values.change[bus]];
  if (feeder === UNFED) return colours.dark;
  if (scale?.element === "bus") return colourOnScale(values, scale, bus);
  if (scale || feeder === AT_SUBSTATION) return colours.ink;
  return feederColour(feeder);
}

// Colour a branch by its loading, or else like the end that says more: the one with the lower
// value, the one that changes, or the one that is on a feeder.
function branchColour(values, mode, branch) {
  const from = branches.from[branch];
  const to = branches.to[branch];
  const scale = grid.scales[mode];
  if (scale?.element === "branch" && values.feeder[from] !== UNFED) {
    return colourOnScale(values, scale, branch);
  }
  let fromSaysMore = values.feeder[from] > values.feeder[to];
  if (scale?.element === "bus") {
    const valueAt = (bus) => figureOf(values, scale.of, bus) ?? Infinity;
    fromSaysMore = valueAt(from) < valueAt(to);
  }
  if (mode === "change") fromSaysMore = values.change[from] > values.change[to];
  return busColour(values, mode, fromSaysMore ? from : to);
}
