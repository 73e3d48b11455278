// The places on the map, in words, and how they are found.
// A place is a bus, a branch or a switch: { kinds, id, name, heading, at, describe }. `kinds` has the
// words for what it is, at() gives its point, and describe(values) the lines of its tooltip.

// The bits of values.open_ends:
const OPEN_FROM = 1;
const OPEN_TO = 2;
// The pointer must be this much nearer to a bus than to a branch, so short branches can be hit.
const SHARE_OF_REACH_FOR_BUSES = 0.7;

const switchesByBranch = new Map();
for (const one of switches) {
  switchesByBranch.set(one.branch, [...(switchesByBranch.get(one.branch) ?? []), one]);
}

// Write an element as the tables do: by its id, or by its name and its id if it has a name.
function labelled(id, name) {
  return name && name !== id ? `${name} (id ${id})` : id;
}

function busLabel(bus) {
  return labelled(buses.id[bus], buses.name[bus]);
}

// Write the first line of a tooltip, as "Bus 18", "Bus 7 (id 18)" or "Bus: Mill Lane (id 18)".
function headingOf(kind, id, name) {
  const label = labelled(id, name);
  if (label === id) return `${kind} ${id}`;
  return label.includes(kind) ? label : `${kind}: ${label}`;
}

// List the known figures of a bus or a branch, each as "voltage 0.9131 pu".
function figureLines(values, element, index) {
  const lines = [];
  for (const quantity of quantitiesOf(values, element)) {
    const text = figureText(values, quantity, index);
    if (text !== null) lines.push(`${quantity.name} ${text} ${quantity.unit}`);
  }
  return lines;
}

// Name the feeder that a bus is on.
function feederOf(values, bus) {
  const feeder = values.feeder[bus];
  if (feeder === UNFED) return "no supply";
  return feeder === AT_SUBSTATION ? "the substation" : grid.feeders[feeder];
}

// Say whether a branch is closed, open, or open at one end only.
function stateOfBranch(values, branch) {
  const openEnds = values.open_ends[branch];
  if (openEnds === OPEN_FROM) return `open at bus ${busLabel(branches.from[branch])}`;
  if (openEnds === OPEN_TO) return `open at bus ${busLabel(branches.to[branch])}`;
  return openEnds ? "open" : "closed";
}

function stateOfSwitch(values, { branch, end }) {
  return values.open_ends[branch] & end ? "open" : "closed";
}

// List a branch's switches, each with its state.
function switchStates(values, branch) {
  const itsSwitches = switchesByBranch.get(branch) ?? [];
  return itsSwitches.map((one) => `${labelled(one.id, one.name)}: ${stateOfSwitch(values, one)}`);
}

function busPlace(bus) {
  const heading = headingOf("Bus", buses.id[bus], buses.name[bus]);
  function describe(values) {
    const lines = [heading, ...figureLines(values, "bus", bus)];
    const feeder = feederOf(values, bus);
    lines.push(values.feeder[bus] >= 0 ? `feeder ${feeder}` : feeder);
    if (values.change[bus]) lines.push(grid.scales.change.labels[values.change[bus]]);
    if (values.bus_fault[bus]) lines.push("breaks a limit");
    return lines;
  }
  const at = () => points[bus];
  return { kinds: ["bus", "node"], id: buses.id[bus], name: buses.name[bus], heading, at, describe };
}

// Make the place of a branch. One without named switches is a switch itself.
function branchPlace(branch) {
  const id = branches.id[branch];
  const name = branches.name[branch];
  const heading = headingOf("Branch", id, name);
  function describe(values) {
    const lines = [
      heading,
      `${busLabel(branches.from[branch])} – ${busLabel(branches.to[branch])}`,
      stateOfBranch(values, branch),
      ...switchStates(values, branch).map((text) => `switch ${text}`),
      ...figureLines(values, "branch", branch),
    ];
    if (values.branch_fault[branch]) lines.push("breaks a limit");
    return lines;
  }
  const kinds = switchesByBranch.has(branch) ? ["branch", "line"] : ["branch", "line", "switch"];
  return { kinds, id, name, heading, at: () => middleOf(paths[branch]), describe };
}

// Make the place of a switch, which has a state of its own beside that of its branch.
function switchPlace(one) {
  const { id, name, branch, end } = one;
  const heading = headingOf("Switch", id, name);
  const itsBus = end === OPEN_FROM ? branches.from[branch] : branches.to[branch];
  function describe(values) {
    const lines = [
      heading,
      stateOfSwitch(values, one),
      `at bus ${busLabel(itsBus)}`,
      `on branch ${labelled(branches.id[branch], branches.name[branch])}`,
    ];
    if (values.open_ends[branch] & ~end) lines.push("the branch is open at its other end");
    return [...lines, ...figureLines(values, "branch", branch)];
  }
  return { kinds: ["switch"], id, name, heading, at: () => pointAt(one.at), describe };
}

// Yield everything that can be searched for.
function* places() {
  for (const bus of points.keys()) yield busPlace(bus);
  for (const one of switches) yield switchPlace(one);
  for (const branch of paths.keys()) yield branchPlace(branch);
}

// Find the place that a link names in a state: an extreme such as "lowest voltage", or a kind with
// an id. Give null if there is none.
function placeOfLink(state, find) {
  const extreme = state.extremes[find];
  if (extreme) {
    const place = extreme.element === "bus" ? busPlace(extreme.index) : branchPlace(extreme.index);
    const describe = (values) => [...place.describe(values), `the ${find}, ${extreme.value}`];
    return { ...place, describe };
  }
  for (const place of places()) {
    if (place.kinds.some((kind) => find === `${kind} ${place.id}`)) return place;
  }
  return null;
}

// Rank how well a place fits a query, from 0 for the best. Give null if it does not fit.
// `kind` and `rest` are the two halves of a query such as "switch 274", in lower case.
function rankOfMatch(place, query, kind, rest) {
  const wanted = query.toLowerCase();
  const id = place.id.toLowerCase();
  const name = place.name?.toLowerCase();
  const label = labelled(place.id, place.name).toLowerCase();
  const isOfKind = kind === "id" || place.kinds.includes(kind);
  // A name such as "Bus 102" comes before the bus whose id is 102.
  if (name && (wanted === name || wanted === label)) return 0;
  if (query === place.id || (isOfKind && query.endsWith(` ${place.id}`) && rest === id)) return 1;
  if (wanted === id || (isOfKind && [id, name, label].includes(rest))) return 2;
  // "line 3" for the id "line:3".
  if (id === `${kind}:${rest}`) return 3;
  return label.includes(wanted) ? 4 : null;
}

// List the places that fit what was typed into the search, the best first.
function matchesOf(typed) {
  const query = typed.trim();
  if (!query) return [];
  const kindAndRest = query.toLowerCase().match(/^(bus|node|branch|line|switch|id)[\s:]+(.+)$/s);
  const [, kind, rest] = kindAndRest ?? [];
  const byRank = [[], [], [], [], []];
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
  if (toBuses[bus] < SHARE_OF_REACH_FOR_BUSES * reach) return busPlace(bus).describe(values);
  const toBranches = paths.map((path) => distanceToPath(point, path));
  const branch = indexOfLeast(toBranches);
  return toBranches[branch] < reach ? branchPlace(branch).describe(values) : null;
}
