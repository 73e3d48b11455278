// Tables that sort, filter, reach all their rows and lead to the map.
// A row or a column goes by its index, and every cell is text.

const ROWS_WORTH_A_FILTER = 15;
const ROWS_IN_VIEW = 8;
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

class Table {
  // `box` is the section of the page that holds the table.
  constructor(box) {
    this.box = box;
    this.key = `table ${box.dataset.table}`;
    // This sets title, place, story, columns, numeric, rows and links.
    Object.assign(this, data.tables[box.dataset.table]);
    const atFirst = { column: null, direction: ASCENDING, filter: "", count: data.rows_at_first };
    this.view = remembered[this.key] ?? atFirst;
    this.onTheMap = null;
    this.addControls();
    this.draw();
  }

  // Add the filter, the download button, the buttons that sort, and the line that counts rows.
  addControls() {
    const heading = this.box.querySelector(".heading");
    if (this.rows.length > ROWS_WORTH_A_FILTER) {
      const filter = create("input", {
        type: "search",
        placeholder: "Filter",
        ariaLabel: "Filter",
        value: this.view.filter,
      });
      filter.oninput = () => this.changeView({ filter: filter.value });
      heading.append(filter);
    }
    const download = create("button", { className: "download" }, "Download CSV");
    download.onclick = () => this.download();
    heading.append(download);
    this.box.querySelectorAll("th").forEach((header, column) => {
      const button = create("button", { onclick: () => this.sortBy(column) }, this.columns[column]);
      header.replaceChildren(button);
    });
    this.rowCounter = create("p", { className: "note" });
    this.box.append(this.rowCounter);
  }

  // Sort by a column, or reverse the order if the table is sorted by it already.
  sortBy(column) {
    const direction = column === this.view.column ? -this.view.direction : ASCENDING;
    this.changeView({ column, direction });
  }

  changeView(changes) {
    Object.assign(this.view, changes);
    remember(this.key, this.view);
    this.draw();
  }

  // List the rows that pass the filter, in the chosen order.
  matchingRows() {
    const { column, direction, filter } = this.view;
    const matches = (text) => text.toLowerCase().includes(filter.toLowerCase());
    const rows = [...this.rows.keys()].filter((row) => this.rows[row].some(matches));
    if (column === null) return rows;
    const cellOf = (row) => this.rows[row][column];
    const isNumeric = this.numeric[column];
    return rows.sort((one, other) => compareCells(cellOf(one), cellOf(other), isNumeric, direction));
  }

  // Fill the table's body anew. A table of steps always shows all its rows.
  draw() {
    const matching = this.matchingRows();
    const shown = this.story ? matching : matching.slice(0, this.view.count);
    const body = document.createDocumentFragment();
    for (const row of shown) body.append(this.rowElement(row));
    this.box.querySelector("tbody").replaceChildren(body);
    const order = this.view.direction === ASCENDING ? "ascending" : "descending";
    this.box.querySelectorAll("th").forEach((header, column) => {
      header.ariaSort = column === this.view.column ? order : null;
    });
    this.offerMore(shown.length, matching.length);
    this.markChosen();
  }

  // Make a row's element. If the row has a link, a click or Enter follows it.
  rowElement(row) {
    const line = create("tr");
    this.rows[row].forEach((text, column) => {
      line.append(create("td", { className: this.numeric[column] ? "number" : "" }, text));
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

  // Say how many rows there are, with buttons for those that are not shown yet.
  offerMore(shownCount, totalCount) {
    // Some browsers hide the scroll bar, so nothing else may tell that the table goes on.
    this.rowCounter.hidden = totalCount <= ROWS_IN_VIEW;
    const total = `${totalCount.toLocaleString("en")} rows. `;
    if (shownCount === totalCount) {
      this.rowCounter.replaceChildren(total);
      return;
    }
    const button = (label, count) =>
      create("button", { onclick: () => this.changeView({ count }) }, label);
    this.rowCounter.replaceChildren(
      `${shownCount.toLocaleString("en")} of ${total}`,
      button("Show more", GROWTH_PER_SHOW_MORE * shownCount),
      " ",
      button("Show all", totalCount),
    );
  }

  // Take note of what the map now shows. A table that belongs to another story is hidden.
  followMap(story, scene) {
    this.onTheMap = { story, scene };
    if (this.place === "with_its_story") this.box.hidden = story !== this.story;
    if (!this.box.hidden) this.markChosen();
  }

  // Highlight the row that the map shows: by its scene in a table of steps, or else by its story.
  markChosen() {
    for (const line of this.box.querySelectorAll("tr.linked")) {
      const [story, scene, find] = line.link;
      let isShown = story === this.onTheMap?.story;
      if (isShown && this.story) isShown = scene === this.onTheMap.scene;
      line.classList.toggle("chosen", isShown && !find);
    }
  }

  // Save all rows that pass the filter as a CSV file.
  download() {
    const lines = [this.columns.map((name) => csvCell(name, false))];
    for (const row of this.matchingRows()) {
      lines.push(this.rows[row].map((text, column) => csvCell(text, this.numeric[column])));
    }
    const text = lines.map((cells) => cells.join(",")).join("\n");
    // The mark at its start tells a spreadsheet that it is UTF-8.
    const file = new Blob([`\ufeff${text}\n`], { type: "text/csv" });
    const name = this.title.toLowerCase().replace(/\W+/g, "-") || "table";
    create("a", { href: URL.createObjectURL(file), download: `${name}.csv` }).click();
  }
}

const tables = [...document.querySelectorAll("[data-table]")].map((box) => new Table(box));
