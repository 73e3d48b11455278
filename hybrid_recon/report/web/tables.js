// Tables that sort, filter, reach all their rows and lead to the map.
// A row or a column goes by its index, and every cell is text.

const ROWS_WORTH_A_FILTER = 15;
const MOST_ROWS_SHOWN_WHOLE = 30;
const FIRST_ROWS_OF_LONG_TABLE = 15;
const LONGEST_UNFOLDED_CELL = 160; // characters
const SHORTEST_WIDE_CELL = 40;
const GROWTH_PER_SHOW_MORE = 5;
const NOT_KNOWN = "–";
const ASCENDING = 1;
const inNaturalOrder = new Intl.Collator(undefined, { numeric: true }).compare;

// Compare two cells for sorting. What is not known comes last, whichever way the rest is sorted.
function compareCells(one, other, isNumeric, direction) {
  if (one === other) return 0;
  if (one === NOT_KNOWN) return 1;
  if (other === NOT_KNOWN) return -1;
  const order = isNumeric ? parseFloat(one) - parseFloat(other) : inNaturalOrder(one, other);
  return direction * order;
}

// Quote a cell for a CSV file. An apostrophe keeps a spreadsheet from running text as a formula.
function csvCell(text, isNumeric) {
  if (text === NOT_KNOWN) return "";
  const looksLikeFormula = !isNumeric && /^'*[=+\-@\t\r]/.test(text);
  const guard = looksLikeFormula ? "'" : "";
  return `"${guard}${text.replaceAll('"', '""')}"`;
}

// Make a cell's element. A long list is folded, and says so.
function cellElement(text, isNumeric) {
  if (isNumeric) return create("td", { className: "number" }, text);
  if (text.length < SHORTEST_WIDE_CELL) return create("td", {}, text);
  const lastComma = text.lastIndexOf(", ", LONGEST_UNFOLDED_CELL);
  if (text.length <= LONGEST_UNFOLDED_CELL || lastComma < 0) {
    return create("td", { className: "list" }, text);
  }
  const summary = create("summary", {}, text.slice(0, lastComma + 1), create("span", {}, " … show all"));
  // Unfolding it must not follow the row's link.
  summary.onclick = (event) => event.stopPropagation();
  return create("td", { className: "list" }, create("details", {}, summary, text.slice(lastComma + 1)));
}

function counted(count) {
  return count.toLocaleString("en");
}

class Table {
  // `box` is the section of the page that holds the table, and `key` names it in the history.
  constructor(box, key) {
    this.box = box;
    this.key = key;
    this.view = remembered[key] ?? { sortedBy: null, direction: ASCENDING, filter: "", count: null };
    this.onTheMap = null;
    this.frame = box.querySelector(".scroll");
    this.addControls();
    new ResizeObserver(() => this.tellOfScrolling()).observe(this.frame);
  }

  // Add the filter, the download buttons, and the line that counts rows.
  addControls() {
    this.filter = create("input", {
      type: "search",
      placeholder: "Filter",
      ariaLabel: "Filter",
      value: this.view.filter,
    });
    this.filter.oninput = () => this.changeView({ filter: this.filter.value });
    this.downloadPart = create("button", { className: "download part" });
    this.downloadPart.onclick = () => this.download(this.matchingRows());
    this.downloadAll = create("button", { className: "download all" });
    this.downloadAll.onclick = () => this.download(this.sorted([...this.rows.keys()]));
    this.box.querySelector(".heading").append(this.filter, this.downloadPart, this.downloadAll);
    this.rowCounter = create("span");
    this.scrollHint = create("span", { className: "more" });
    this.frame.after(create("p", { className: "note count" }, this.rowCounter, this.scrollHint));
  }

  // Show new content: { caption, columns, numeric, rows, links, context }, and perhaps a place and
  // a story. The context has the cells that each line of its CSV file ends with, by their heading.
  fill(content) {
    Object.assign(this, content);
    this.filter.hidden = this.rows.length <= ROWS_WORTH_A_FILTER && !this.view.filter;
    const headers = this.columns.map((heading, column) => {
      const button = create("button", { onclick: () => this.sortBy(heading) }, heading);
      return create("th", { className: this.numeric[column] ? "number" : "" }, button);
    });
    this.box.querySelector("thead").replaceChildren(create("tr", {}, ...headers));
    this.draw();
  }

  // Sort by a column, or reverse the order if the table is sorted by it already.
  sortBy(heading) {
    const direction = heading === this.view.sortedBy ? -this.view.direction : ASCENDING;
    this.changeView({ sortedBy: heading, direction });
  }

  changeView(changes) {
    Object.assign(this.view, changes);
    remember(this.key, this.view);
    this.draw();
  }

  // Put rows into the order that the reader has asked for.
  sorted(rows) {
    const { sortedBy, direction } = this.view;
    const column = this.columns.indexOf(sortedBy);
    if (column < 0) return rows;
    const cellOf = (row) => this.rows[row][column];
    const isNumeric = this.numeric[column];
    return rows.sort((one, other) => compareCells(cellOf(one), cellOf(other), isNumeric, direction));
  }

  // List the rows that pass the filter, in order.
  matchingRows() {
    const wanted = this.view.filter.toLowerCase();
    const matches = (text) => text.toLowerCase().includes(wanted);
    return this.sorted([...this.rows.keys()].filter((row) => this.rows[row].some(matches)));
  }

  // Fill the table's body anew. A table of steps always has all its rows, and so has a short one.
  draw() {
    const matching = this.matchingRows();
    const isWhole = this.story || matching.length <= MOST_ROWS_SHOWN_WHOLE;
    const shown = isWhole ? matching : matching.slice(0, this.view.count ?? FIRST_ROWS_OF_LONG_TABLE);
    const body = document.createDocumentFragment();
    for (const row of shown) body.append(this.rowElement(row));
    this.box.querySelector("tbody").replaceChildren(body);
    this.frame.classList.toggle("long", shown.length > MOST_ROWS_SHOWN_WHOLE);
    const order = this.view.direction === ASCENDING ? "ascending" : "descending";
    this.box.querySelectorAll("th").forEach((header, column) => {
      header.ariaSort = this.columns[column] === this.view.sortedBy ? order : null;
    });
    this.labelDownloads(matching.length);
    this.countRows(shown.length, matching.length);
    this.markRowOnTheMap();
  }

  // Make a row's element. If the row has a link, a click or Enter follows it.
  rowElement(row) {
    const line = create("tr");
    this.rows[row].forEach((text, column) => {
      line.append(cellElement(text, this.numeric[column]));
    });
    const link = this.links[row];
    if (link) {
      Object.assign(line, { link, className: "linked", tabIndex: 0 });
      line.onclick = () => follow(link);
      line.onkeydown = ({ key }) => {
        if (key === "Enter") follow(link);
      };
    }
    return line;
  }

  // Offer all rows for download, and under a filter also those that pass it.
  labelDownloads(matchingCount) {
    const isPart = matchingCount < this.rows.length;
    this.downloadPart.hidden = !isPart;
    this.downloadPart.textContent = `Download these ${counted(matchingCount)}`;
    this.downloadAll.textContent = isPart ? `Download all ${counted(this.rows.length)}` : "Download CSV";
  }

  // Say how many rows are left out, if any are, with buttons for those that are not shown yet.
  countRows(shownCount, matchingCount) {
    const parts = [];
    if (matchingCount < this.rows.length) {
      parts.push(`${counted(matchingCount)} of ${counted(this.rows.length)} rows pass the filter. `);
    }
    if (shownCount < matchingCount) {
      const button = (label, count) =>
        create("button", { onclick: () => this.changeView({ count }) }, label);
      parts.push(
        `The first ${counted(shownCount)} of ${counted(matchingCount)} rows are shown. `,
        button("Show more", GROWTH_PER_SHOW_MORE * shownCount),
        " ",
        button("Show all", this.rows.length),
        " ",
      );
    }
    this.rowCounter.replaceChildren(...parts);
  }

  // Say if the table goes on beyond its frame. Some browsers hide the scroll bars that would tell.
  tellOfScrolling() {
    const { scrollHeight, clientHeight, scrollWidth, clientWidth } = this.frame;
    const hints = [];
    if (scrollHeight > clientHeight + 1) {
      const rowCount = this.box.querySelector("tbody").rows.length;
      hints.push(`↓ Scroll the table for all ${counted(rowCount)} rows.`);
    }
    if (scrollWidth > clientWidth + 1) hints.push("→ It has more columns to the right.");
    this.scrollHint.textContent = hints.join(" ");
  }

  // Take note of what the map now shows. A table that belongs to another story is hidden.
  followMap(story, scene, sceneCount) {
    this.onTheMap = { story, scene, sceneCount };
    if (this.place === "with_its_story") this.box.hidden = story !== this.story;
    if (!this.box.hidden) this.markRowOnTheMap();
  }

  // Highlight the row that the map shows: by its scene if the rows are scenes of one story, and
  // otherwise by its story.
  markRowOnTheMap() {
    if (!this.onTheMap) return;
    const rowsAreScenes = this.links.some((link) => link && link[1] >= 0);
    for (const line of this.box.querySelectorAll("tr.linked")) {
      const [story, scene, find] = line.link;
      const number = scene < 0 ? this.onTheMap.sceneCount + scene : scene;
      const isItsScene = !rowsAreScenes || number === this.onTheMap.scene;
      line.classList.toggle("on-the-map", story === this.onTheMap.story && isItsScene && !find);
    }
  }

  // Save rows as a CSV file. Its name tells if they are only a part of the table.
  download(rows) {
    const headings = [...this.columns, ...Object.keys(this.context)];
    const lines = [headings.map((heading) => csvCell(heading, false))];
    for (const row of rows) {
      const cells = [...this.rows[row], ...Object.values(this.context)];
      lines.push(cells.map((text, column) => csvCell(text, this.numeric[column])));
    }
    const text = lines.map((cells) => cells.join(",")).join("\n");
    // The mark at its start tells a spreadsheet that it is UTF-8.
    const file = new Blob([`\ufeff${text}\n`], { type: "text/csv" });
    const words = this.caption.match(/[\p{L}\p{N}]+/gu) ?? ["table"];
    if (rows.length < this.rows.length) words.push("filtered", rows.length, "of", this.rows.length);
    create("a", { href: URL.createObjectURL(file), download: `${words.join("-")}.csv` }).click();
  }
}

const tables = [...document.querySelectorAll("[data-table]")].map((box) => {
  const table = new Table(box, `table ${box.dataset.table}`);
  table.fill(data.tables[box.dataset.table]);
  return table;
});
