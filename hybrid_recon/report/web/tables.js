// Tables that sort, filter, reach all their rows and lead to the map. page.py gives their data.

const ROWS_WORTH_A_FILTER = 15;
const ROWS_IN_VIEW = 8;
const NOT_KNOWN = "–";
const inNaturalOrder = new Intl.Collator(undefined, { numeric: true }).compare;

// What is not known comes last, whichever way the rest is sorted.
function compareCells(one, other, isNumeric, direction) {
  if (one === NOT_KNOWN || other === NOT_KNOWN) return (one === NOT_KNOWN) - (other === NOT_KNOWN);
  return direction * (isNumeric ? parseFloat(one) - parseFloat(other) : inNaturalOrder(one, other));
}

// An apostrophe keeps a spreadsheet from running text as a formula.
function csvCell(text, isNumeric) {
  if (text === NOT_KNOWN) return "";
  const guard = !isNumeric && /^'*[=+\-@\t\r]/.test(text) ? "'" : "";
  return `"${guard}${text.replaceAll('"', '""')}"`;
}

class Table {
  constructor(box) {
    this.box = box;
    this.key = `table ${box.dataset.table}`;
    Object.assign(this, data.tables[box.dataset.table]);
    this.view = remembered[this.key] ?? { column: null, direction: 1, filter: "", count: data.rows_at_first };
    this.onTheMap = null;
    this.addControls();
    this.draw();
  }

  addControls() {
    const heading = this.box.querySelector(".heading");
    if (this.rows.length > ROWS_WORTH_A_FILTER) {
      const filter = create("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter", value: this.view.filter });
      filter.oninput = () => this.change({ filter: filter.value });
      heading.append(filter);
    }
    heading.append(create("button", { className: "download", onclick: () => this.download() }, "Download CSV"));
    this.box.querySelectorAll("th").forEach((header, column) => {
      header.replaceChildren(create("button", { onclick: () => this.sortBy(column) }, this.columns[column]));
    });
    this.more = this.box.appendChild(create("p", { className: "note" }));
  }

  sortBy(column) {
    this.change({ column, direction: column === this.view.column ? -this.view.direction : 1 });
  }

  change(view) {
    remember(this.key, Object.assign(this.view, view));
    this.draw();
  }

  order() {
    const { column, direction, filter } = this.view;
    const matches = (row) => this.rows[row].some((text) => text.toLowerCase().includes(filter.toLowerCase()));
    const order = [...this.rows.keys()].filter(matches);
    if (column === null) return order;
    return order.sort((one, other) =>
      compareCells(this.rows[one][column], this.rows[other][column], this.numeric[column], direction));
  }

  draw() {
    const order = this.order();
    const shown = this.story ? order : order.slice(0, this.view.count);
    const body = document.createDocumentFragment();
    for (const row of shown) body.append(this.line(row));
    this.box.querySelector("tbody").replaceChildren(body);
    this.box.querySelectorAll("th").forEach((header, column) => {
      const way = this.view.direction > 0 ? "ascending" : "descending";
      header.ariaSort = column === this.view.column ? way : null;
    });
    this.offerMore(shown.length, order.length);
    this.markChosen();
  }

  line(row) {
    const cells = this.rows[row].map((text, column) =>
      create("td", { className: this.numeric[column] ? "number" : "" }, text));
    const line = create("tr", {}, ...cells);
    const link = this.links[row];
    if (link) {
      Object.assign(line, { link, className: "linked", tabIndex: 0, onclick: () => follow(link) });
      line.onkeydown = ({ key }) => key === "Enter" && follow(link);
    }
    return line;
  }

  offerMore(shown, total) {
    const showing = (rows, label) => create("button", { onclick: () => this.change({ count: rows }) }, label);
    const count = `${total.toLocaleString("en")} rows. `;
    // Some browsers hide the scroll bar, so nothing else may tell that the table goes on.
    this.more.hidden = total <= ROWS_IN_VIEW;
    if (shown === total) this.more.replaceChildren(count);
    else this.more.replaceChildren(
      `${shown.toLocaleString("en")} of ${count}`, showing(5 * shown, "Show more"), " ", showing(total, "Show all"));
  }

  // A table of steps follows the map's scene, and a table of choices its story.
  follow({ story, scene }) {
    this.onTheMap = { story, scene };
    if (this.place === "with_its_story") this.box.hidden = story !== this.story;
    if (!this.box.hidden) this.markChosen();
  }

  markChosen() {
    for (const line of this.box.querySelectorAll("tr.linked")) {
      const [story, scene, find] = line.link;
      const isShown = story === this.onTheMap?.story && (!this.story || scene === this.onTheMap.scene);
      line.classList.toggle("chosen", isShown && !find);
    }
  }

  download() {
    const lines = this.order().map((row) => this.rows[row].map((text, column) => csvCell(text, this.numeric[column])));
    const text = [this.columns.map((name) => csvCell(name, false)), ...lines].join("\n");
    // The mark at its start tells a spreadsheet that it is UTF-8.
    const href = URL.createObjectURL(new Blob([`\ufeff${text}\n`], { type: "text/csv" }));
    create("a", { href, download: `${this.title.toLowerCase().replace(/\W+/g, "-") || "table"}.csv` }).click();
  }
}

const tables = [...document.querySelectorAll("[data-table]")].map((box) => new Table(box));
