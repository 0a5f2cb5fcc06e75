// A table of levels in the page, which a reader can search, sort, scroll and save.
// A "row" is a number in the LevelTable, and a "line" is the element that shows one.

const FIRST_LINES = 1000; // that are put in the page at first
const MORE_LINES = 250; // that scrolling brings at a time
const LONGEST_FILE_NAME = 80;
const DOWNLOAD_MILLISECONDS = 60000; // for which the browser may still read a saved file's contents

function formatCount(count) {
  return count.toLocaleString("en");
}

class TableControl {
  constructor(element, table) {
    this.element = element;
    this.table = table;
    this.body = element.querySelector("tbody");
    this.box = element.querySelector(".scroll");
    this.search = element.querySelector("input");
    this.status = element.querySelector(".status");

    this.order = range(table.length); // all the rows, as they are sorted
    this.rows = this.order; // those that match the search
    this.first = 0; // the page has the lines of rows.slice(first, last)
    this.last = 0;
    this.chosenRow = -1;

    // A map replaces these, to hear of the row that is pointed at, the one that is chosen, and those that were found.
    this.onPoint = () => {};
    this.onChoose = () => {};
    this.onFind = () => {};

    this.listenToTools();
    this.listenToLines();
    this.refresh();
  }

  listenToTools() {
    this.element.querySelector(".tools").hidden = false;
    this.element.querySelectorAll("th").forEach((heading, column) => {
      heading.replaceChildren(createElement("button", heading.textContent));
      heading.addEventListener("click", () => this.sort(heading, column));
    });
    this.search.addEventListener("input", () => this.refresh());
    this.element.querySelector(".save").addEventListener("click", () => this.save());
    this.box.addEventListener("scroll", () => this.addLinesInReach());
  }

  listenToLines() {
    const rowOf = (event) => event.target.closest("tr")?.row ?? -1;
    this.body.addEventListener("pointerover", (event) => this.onPoint(rowOf(event)));
    this.body.addEventListener("focusin", (event) => this.onPoint(rowOf(event)));
    this.body.addEventListener("pointerleave", () => this.onPoint(-1));
    this.body.addEventListener("click", (event) => this.choose(rowOf(event)));
    this.body.addEventListener("keydown", (event) => {
      if (event.key === "Enter") this.choose(rowOf(event));
      const next = { ArrowDown: event.target.nextSibling, ArrowUp: event.target.previousSibling }[event.key];
      if (next) {
        next.focus();
        event.preventDefault();
      }
    });
  }

  createLine(row) {
    const line = createElement("tr", "", row === this.chosenRow ? "chosen" : "");
    line.append(...this.table.texts(row).map((text) => createElement("td", text, "word")));
    line.append(...this.table.figures(row).map((figure) => createElement("td", figure)));
    line.row = row;
    line.tabIndex = -1;
    return line;
  }

  createLines(from, to) {
    return this.rows.slice(from, to).map((row) => this.createLine(row));
  }

  showFrom(first) {
    this.first = first;
    this.last = Math.min(first + FIRST_LINES, this.rows.length);
    this.body.replaceChildren(...this.createLines(first, this.last));
    if (this.body.firstChild) this.body.firstChild.tabIndex = 0;
    this.box.scrollTop = 0;
    this.updateStatus();
  }

  updateStatus() {
    const { rows, first, last, table } = this;
    let text = `${formatCount(table.length)} rows`;
    if (rows.length < table.length) text = `${formatCount(rows.length)} of ${text} match`;
    if (last - first < rows.length)
      text += `; ${formatCount(first + 1)} to ${formatCount(last)} are shown, and scrolling brings more`;
    this.status.textContent = text;
  }

  // Adds lines at an end that the reader has scrolled near.
  addLinesInReach() {
    const { box, body, first, last } = this;
    const heightBefore = box.scrollHeight;
    if (box.scrollTop + 2 * box.clientHeight > heightBefore && last < this.rows.length) {
      this.last = Math.min(last + MORE_LINES, this.rows.length);
      body.append(...this.createLines(last, this.last));
      this.updateStatus();
    } else if (box.scrollTop < box.clientHeight && first > 0) {
      this.first = Math.max(first - MORE_LINES, 0);
      body.prepend(...this.createLines(this.first, first));
      box.scrollTop += box.scrollHeight - heightBefore; // so that what is in view stays there
      this.updateStatus();
    }
  }

  refresh() {
    this.rows = this.table.matching(this.order, this.search.value);
    this.showFrom(0);
    this.onFind(this.rows.length < this.table.length ? this.rows : []);
  }

  // A second click on a heading reverses the order. Blanks come last either way.
  sort(heading, column) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keys = this.table.sortKeys(column);
    this.order.sort((a, b) => {
      const byBlank = Number.isNaN(keys[a]) - Number.isNaN(keys[b]);
      return byBlank || sign * (keys[a] - keys[b]) || 0;
    });
    this.refresh();
  }

  mark(row) {
    this.chosenRow = row;
    for (const line of this.body.children) line.classList.toggle("chosen", line.row === row);
  }

  choose(row) {
    this.mark(row);
    if (row >= 0) this.onChoose(row);
  }

  // Marks a row and scrolls the box to it. The page stays where it is.
  reveal(row) {
    if (!this.rows.includes(row)) {
      this.search.value = "";
      this.refresh();
    }
    const position = this.rows.indexOf(row);
    if (position < this.first || position >= this.last)
      this.showFrom(Math.max(Math.min(position - FIRST_LINES / 2, this.rows.length - FIRST_LINES), 0));
    this.mark(row);
    const line = this.body.children[position - this.first];
    const heading = this.box.querySelector("th").getBoundingClientRect();
    this.box.scrollTop += line.getBoundingClientRect().top - heading.bottom - line.offsetHeight;
  }

  save() {
    const name = this.table.name.replace(/[^\p{L}\p{N}]+/gu, "-").replace(/^-|-$/g, "");
    const link = createElement("a");
    link.href = URL.createObjectURL(new Blob([this.table.csv(this.rows)], { type: "text/csv" }));
    link.download = `${name.slice(0, LONGEST_FILE_NAME)}.csv`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), DOWNLOAD_MILLISECONDS);
  }
}
