// The parts of the page that follow the map: the tables of the scene in view, and the tables and
// plots that belong to one load case. `view` is as drawing.js describes it.

// Link to a place in whichever scene the map shows.
function linkTo(find) {
  return [null, -1, find];
}

// Make a table's content from its columns, each as { heading, cell(index), isNumeric }, with a row
// for each index. A column without any known cell is left out.
function contentOf(columns, indices, findOf) {
  const known = columns.filter(({ cell }) => indices.some((index) => cell(index)));
  return {
    columns: known.map(({ heading }) => heading),
    numeric: known.map(({ isNumeric }) => Boolean(isNumeric)),
    rows: indices.map((index) => known.map(({ cell }) => cell(index) || NOT_KNOWN)),
    links: indices.map((index) => linkTo(findOf(index))),
  };
}

function figureColumns(values, element) {
  return quantitiesOf(values, element).map((quantity) => ({
    heading: `${quantity.name} ${quantity.unit}`.trim(),
    cell: (index) => figureText(values, quantity, index),
    isNumeric: true,
  }));
}

function busesContent({ values }) {
  const changeOf = (bus) => values.change[bus] && grid.scales.change.labels[values.change[bus]];
  const columns = [
    { heading: "bus", cell: (bus) => buses.id[bus] },
    { heading: "name", cell: (bus) => buses.name[bus] },
    ...figureColumns(values, "bus"),
    { heading: "feeder", cell: (bus) => feederOf(values, bus) },
    { heading: "change", cell: changeOf },
  ];
  return contentOf(columns, [...points.keys()], (bus) => `bus ${buses.id[bus]}`);
}

function branchesContent({ values }) {
  const columns = [
    { heading: "branch", cell: (branch) => branches.id[branch] },
    { heading: "name", cell: (branch) => branches.name[branch] },
    { heading: "from bus", cell: (branch) => busLabel(branches.from[branch]) },
    { heading: "to bus", cell: (branch) => busLabel(branches.to[branch]) },
    { heading: "state", cell: (branch) => stateOfBranch(values, branch) },
    ...figureColumns(values, "branch"),
  ];
  return contentOf(columns, [...paths.keys()], (branch) => `branch ${branches.id[branch]}`);
}

function transfersContent({ values, scene }) {
  const { transfers } = states[scene.state];
  const labelsByTransfer = transfers.map(() => []);
  values.transfer.forEach((number, bus) => {
    if (number) labelsByTransfer[number - 1].push(busLabel(bus));
  });
  return {
    columns: ["change", "from feeder", "to feeder", "load kW", "buses", "which"],
    numeric: [false, false, false, true, true, false],
    rows: transfers.map(({ cells }, index) => [...cells, labelsByTransfer[index].join(", ")]),
    links: transfers.map(({ bus }) => linkTo(`bus ${buses.id[bus]}`)),
  };
}

// A table of the scene in view. A folded one is filled only once it is opened.
class SceneTable extends Table {
  // `contentIn` makes the content from a view.
  constructor(id, contentIn) {
    super(element(id), `table of ${id}`);
    this.contentIn = contentIn;
    this.box.addEventListener("toggle", () => this.followView(this.mapView));
  }

  followView(view) {
    this.mapView = view;
    const { story, scene } = view;
    const state = [story.title, scene.title].filter(Boolean).join(". ");
    const caption = `${this.box.dataset.title}: ${state}`;
    this.box.querySelector("h2, summary").textContent = caption;
    if (this.box.open === false) return;
    const content = this.contentIn(view);
    this.box.hidden = !content.rows.length;
    this.fill({ ...content, caption, context: { shown: state } });
  }
}

const sceneTables = [
  new SceneTable("transfers", transfersContent),
  new SceneTable("buses", busesContent),
  new SceneTable("branches", branchesContent),
];

// The tables and plots that are of one load case, in groups that share a title.
const boxesByTitle = new Map();
for (const box of document.querySelectorAll("[data-load-case]")) {
  const { title } = box.dataset;
  boxesByTitle.set(title, [...(boxesByTitle.get(title) ?? []), box]);
  box.firstElementChild.after(create("p", { className: "note other-row", hidden: true }));
}

// Of each group, show the box of a load case. If none is of it, show the first, and say so.
function showLoadCase(loadCase) {
  for (const boxes of boxesByTitle.values()) {
    const wasOpen = boxes.find((box) => !box.hidden).open;
    const shown = boxes.find((box) => box.dataset.loadCase === loadCase) ?? boxes[0];
    for (const box of boxes) box.hidden = box !== shown;
    shown.open = wasOpen;
    const warning = shown.querySelector(".other-row");
    warning.hidden = shown.dataset.loadCase === loadCase;
    warning.textContent = `This is of row ${shown.dataset.loadCase}, but the map shows row ${loadCase}.`;
  }
}

// Make the rest of the page agree with the map.
function followView(view) {
  showLoadCase(view.story.load_case);
  for (const table of tables) table.followMap(view.key, view.number, view.story.scenes.length);
  for (const table of sceneTables) table.followView(view);
}
