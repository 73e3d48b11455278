// The grid in one state: its figures, its colours and its words. map_data.py describes the data.

const { grid } = data;
const { buses, branches, switches, states, stories, colours } = grid;
const DARK = -2;
const UNKNOWN = -1;

const pointAt = ([x, y]) => L.latLng(y, x);
const points = buses.x.map((x, bus) => pointAt([x, buses.y[bus]]));
const paths = branches.from.map((from, branch) =>
  branches.path[branch]?.map(pointAt) ?? [points[from], points[branches.to[branch]]]);
const distance = (one, other) => Math.hypot(one.lat - other.lat, one.lng - other.lng);

function middleOf(path) {
  const lengths = path.slice(1).map((end, i) => distance(path[i], end));
  let left = lengths.reduce((sum, length) => sum + length) / 2;
  let i = 0;
  while (left > lengths[i] && i < lengths.length - 1) left -= lengths[i++];
  const share = lengths[i] ? left / lengths[i] : 0;
  const between = (axis) => path[i][axis] + share * (path[i + 1][axis] - path[i][axis]);
  return L.latLng(between("lat"), between("lng"));
}

// Each state is stored as its changes from the one before it.
function valuesOf(state) {
  const values = {};
  for (const [name, size] of Object.entries(grid.sizes)) values[name] = new Int32Array(size);
  for (const { changes } of states.slice(0, state + 1)) {
    for (const [name, [gaps, steps]] of Object.entries(changes)) {
      let at = 0;
      gaps.forEach((gap, i) => {
        at += gap;
        values[name][at] += steps[i];
      });
    }
  }
  return values;
}

function onScale(scale, value) {
  if (value === UNKNOWN) return colours.unknown;
  return scale.colours[scale.edges.filter((edge) => value > edge).length];
}

function busColour(values, mode, bus) {
  const feeder = values.feeder[bus];
  if (mode === "change") return grid.scales.change.colours[values.change[bus]];
  if (feeder === DARK) return colours.dark;
  if (mode === "voltage") return onScale(grid.scales.voltage, values.voltage[bus]);
  if (mode === "loading" || feeder < 0) return colours.ink;
  return colours.feeders[feeder % colours.feeders.length];
}

// A branch takes the colour of the end that says more.
function branchColour(values, mode, branch) {
  const [from, to] = [branches.from[branch], branches.to[branch]];
  if (mode === "loading" && values.feeder[from] !== DARK) {
    return onScale(grid.scales.loading, values[grid.scales.loading.of][branch]);
  }
  const rank = (bus) => (mode === "voltage" ? -values.voltage[bus] : values[mode === "change" ? mode : "feeder"][bus]);
  return busColour(values, mode, rank(from) > rank(to) ? from : to);
}

function figure(values, name, index, unit) {
  const decimals = grid.decimals[name];
  const value = values[name][index];
  return value === UNKNOWN ? null : `${name} ${(value / 10 ** decimals).toFixed(decimals)} ${unit}`;
}

function describeBus(values, bus) {
  const change = values.change[bus];
  return [
    `Bus ${buses.id[bus]}`,
    buses.name[bus],
    values.feeder[bus] === DARK ? "no supply" : figure(values, "voltage", bus, "pu"),
    values.load[bus] && figure(values, "load", bus, "kW"),
    change && grid.scales.change.labels[change],
    values.bus_fault[bus] && "breaks a limit",
  ];
}

function describeBranch(values, branch) {
  const ends = `${buses.id[branches.from[branch]]} – ${buses.id[branches.to[branch]]}`;
  return [
    `Branch ${branches.id[branch]}`,
    branches.name[branch],
    `${ends}, ${values.closed[branch] ? "closed" : "open"}`,
    ...switches.filter((own) => own.branch === branch).map(({ id, name }) => `switch ${id} ${name ?? ""}`),
    figure(values, "current", branch, "A"),
    figure(values, "loading", branch, "%"),
    figure(values, "loss", branch, "kW"),
    values.branch_fault[branch] && "breaks a limit",
  ];
}

// Everything that can be searched for. A branch without switches of their own ids is a switch.
function* places() {
  for (const [bus, point] of points.entries()) {
    const describe = (values) => describeBus(values, bus);
    yield { kinds: ["bus", "node"], id: buses.id[bus], name: buses.name[bus], at: () => point, describe };
  }
  for (const { id, name, branch, at } of switches) {
    const describe = (values) => [`Switch ${id}`, ...describeBranch(values, branch)];
    yield { kinds: ["switch"], id, name, at: () => pointAt(at), describe };
  }
  const hasSwitches = new Set(switches.map(({ branch }) => branch));
  for (const [branch, path] of paths.entries()) {
    const kinds = ["branch", "line", ...(hasSwitches.has(branch) ? [] : ["switch"])];
    const describe = (values) => describeBranch(values, branch);
    yield { kinds, id: branches.id[branch], name: branches.name[branch], at: () => middleOf(path), describe };
  }
}

// "switch 274" is that switch, and "line 3" the branch "line:3". Those come before a part of a name.
function matchesOf(query) {
  const wanted = query.trim().toLowerCase();
  const [, kind, rest] = wanted.match(/^(bus|node|branch|line|switch)[\s:]+(.+)$/s) ?? [];
  const ranked = [[], [], [], []];
  for (const place of wanted ? places() : []) {
    const texts = [place.id, place.name].filter(Boolean).map((text) => text.toLowerCase());
    const isOfKind = place.kinds.includes(kind);
    const rank = [
      isOfKind && query.trim().endsWith(` ${place.id}`) && texts[0] === rest,
      texts.includes(wanted) || (isOfKind && texts.includes(rest)),
      texts.includes(`${kind}:${rest}`),
      texts.some((text) => text.includes(wanted)),
    ].indexOf(true);
    ranked[rank]?.push(place);
  }
  return ranked.flat();
}

// What lies within reach of a point. A bus goes before a branch.
function describeAt(values, point, reach) {
  const nearest = (distances) => distances.reduce((best, own, i) => (own < distances[best] ? i : best), 0);
  const toBuses = points.map((other) => distance(point, other));
  const bus = nearest(toBuses);
  if (toBuses[bus] < 0.7 * reach) return describeBus(values, bus);
  const flat = ({ lat, lng }) => L.point(lng, lat);
  const toPaths = paths.map((path) => Math.min(...path.slice(1).map((end, i) =>
    L.LineUtil.pointToSegmentDistance(flat(point), flat(path[i]), flat(end)))));
  const branch = nearest(toPaths);
  return toPaths[branch] < reach ? describeBranch(values, branch) : null;
}
