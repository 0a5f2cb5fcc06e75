// A table of levels. Users' text reaches the page only as textContent.

const TYPES = { u1: Uint8Array, u2: Uint16Array, u4: Uint32Array, i4: Int32Array, f4: Float32Array, f8: Float64Array };
const PAGE = 1000; // rows that are in the page at a time, beyond which scrolling brings more

function unpack([type, text]) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new TYPES[type](bytes.buffer);
}

function make(tag, text = "", className = "") {
  const element = document.createElement(tag);
  element.textContent = text;
  if (className) element.className = className;
  return element;
}

const upTo = (n) => Array.from({ length: n }, (_, i) => i);
const count = (n) => n.toLocaleString("en");
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const wordsOf = (query) => folded(query).split(/\s+/).filter(Boolean);

function csvField(text) {
  // A spreadsheet would run text that starts so.
  if (/^ *[-=+@\t\r]/.test(text) && !/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text)) text = "'" + text;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

class Sheet {
  constructor({ name, words, numbers, places }) {
    this.name = name;
    this.numbers = numbers.map((own) => ({ ...own, values: unpack(own.values) }));
    this.length = this.numbers[0].values.length;
    this.words = words.map((own) => ({ ...own, codes: own.codes ? unpack(own.codes) : upTo(this.length) }));
    this.places = places && unpack(places);
  }

  texts(row) {
    return this.words.map((own) => own.words[own.codes[row]]);
  }

  figures(row) {
    return this.numbers.map(({ values, digits }) => {
      const value = values[row];
      if (!Number.isFinite(value)) return Number.isNaN(value) ? "" : value > 0 ? "inf" : "-inf";
      return value.toFixed(digits).replace(/^-(?=[0.]*$)/, "");
    });
  }

  // The rows that hold every word of a query; first those in which it is a whole id or label.
  matching(order, query) {
    const wanted = wordsOf(query), whole = wanted.join(" ");
    if (!wanted.length) return order;
    for (const own of this.words) own.folded ??= own.words.map(folded);
    const has = (row, test) => this.words.some((own) => test(own.folded[own.codes[row]]));
    const found = order.filter((row) => wanted.every((word) => has(row, (text) => text.includes(word))));
    const exact = (row) => has(row, (text) => text === whole);
    return found.filter(exact).concat(found.filter((row) => !exact(row)));
  }

  // A number for each row, by which a column sorts.
  keys(column) {
    const own = this.words[column];
    if (!own) return this.numbers[column - this.words.length].values;
    if (own.ordered) return own.codes;
    const { compare } = new Intl.Collator(undefined, { numeric: true }), ranks = [];
    upTo(own.words.length).sort((a, b) => compare(own.words[a], own.words[b])).forEach((code, rank) => (ranks[code] = rank));
    return Array.from(own.codes, (code) => ranks[code]);
  }

  csv(rows) {
    const spell = (values, value) => (Number.isNaN(value) ? "" : values.BYTES_PER_ELEMENT > 4 ? value : +value.toPrecision(7));
    const lines = rows.map((row) => [...this.texts(row).map(csvField), ...this.numbers.map(({ values }) => spell(values, values[row]))]);
    const text = [[...this.words, ...this.numbers].map((own) => csvField(own.name)), ...lines].join("\r\n") + "\r\n";
    return /[^\0-\x7f]/.test(text) ? "\ufeff" + text : text; // or Excel would misread the accents
  }
}

// It tells the map of the row that is pointed at, of the one that is chosen, and of what a search found.
class Listing {
  constructor(element, sheet) {
    Object.assign(this, { element, sheet, order: upTo(sheet.length), chosen: -1, first: 0, last: 0 });
    this.onPoint = this.onChoose = this.onFind = () => {};
    for (const [name, selector] of Object.entries({ body: "tbody", box: ".scroll", search: "input", status: ".status" }))
      this[name] = element.querySelector(selector);
    element.querySelector(".tools").hidden = false;
    element.querySelectorAll("th").forEach((head, column) => {
      head.replaceChildren(make("button", head.textContent));
      head.addEventListener("click", () => this.sort(head, column));
    });
    this.search.addEventListener("input", () => this.refresh());
    element.querySelector(".save").addEventListener("click", () => this.save());
    this.box.addEventListener("scroll", () => this.extend());
    const rowOf = (event) => event.target.closest("tr")?.level ?? -1;
    for (const type of ["pointerover", "focusin"]) this.body.addEventListener(type, (event) => this.onPoint(rowOf(event)));
    this.body.addEventListener("pointerleave", () => this.onPoint(-1));
    this.body.addEventListener("click", (event) => this.choose(rowOf(event)));
    this.body.addEventListener("keydown", (event) => {
      const next = { ArrowDown: event.target.nextSibling, ArrowUp: event.target.previousSibling }[event.key];
      if (event.key === "Enter") this.choose(rowOf(event));
      if (next) next.focus(), event.preventDefault();
    });
    this.refresh();
  }

  line(row) {
    const line = make("tr", "", row === this.chosen ? "chosen" : "");
    line.append(...this.sheet.texts(row).map((own) => make("td", own, "word")), ...this.sheet.figures(row).map((own) => make("td", own)));
    return Object.assign(line, { level: row, tabIndex: -1 });
  }

  lines(from, to) {
    return this.rows.slice(from, to).map((row) => this.line(row));
  }

  show(first) {
    Object.assign(this, { first, last: Math.min(first + PAGE, this.rows.length) });
    this.body.replaceChildren(...this.lines(first, this.last));
    if (this.body.firstChild) this.body.firstChild.tabIndex = 0;
    this.box.scrollTop = 0;
    this.tell();
  }

  tell() {
    const { rows, first, last, sheet } = this;
    const found = rows.length < sheet.length ? `${count(rows.length)} of ${count(sheet.length)} rows match` : `${count(sheet.length)} rows`;
    this.status.textContent = found + (last - first < rows.length ? `; ${count(first + 1)} to ${count(last)} are shown, and scrolling brings more` : "");
  }

  extend() {
    const { box, body, first, last } = this, height = box.scrollHeight;
    if (box.scrollTop + 2 * box.clientHeight > height && last < this.rows.length)
      body.append(...this.lines(last, (this.last = Math.min(last + PAGE / 4, this.rows.length))));
    else if (box.scrollTop < box.clientHeight && first > 0) {
      body.prepend(...this.lines((this.first = Math.max(first - PAGE / 4, 0)), first));
      box.scrollTop += box.scrollHeight - height;
    } else return;
    this.tell();
  }

  refresh() {
    this.rows = this.sheet.matching(this.order, this.search.value);
    this.show(0);
    this.onFind(this.rows.length < this.sheet.length ? this.rows : []);
  }

  sort(head, column) {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1, keys = this.sheet.keys(column);
    for (const other of head.parentNode.children) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    this.order.sort((a, b) => Number.isNaN(keys[a]) - Number.isNaN(keys[b]) || sign * (keys[a] - keys[b]) || 0);
    this.refresh();
  }

  mark(row) {
    this.chosen = row;
    for (const line of this.body.children) line.classList.toggle("chosen", line.level === row);
  }

  choose(row) {
    this.mark(row);
    if (row >= 0) this.onChoose(row);
  }

  // Brings a row into the box, and leaves the page where it is.
  reveal(row) {
    if (!this.rows.includes(row)) (this.search.value = ""), this.refresh();
    const at = this.rows.indexOf(row);
    if (at < this.first || at >= this.last) this.show(Math.max(Math.min(at - PAGE / 2, this.rows.length - PAGE), 0));
    this.mark(row);
    const line = this.body.children[at - this.first];
    const head = this.box.querySelector("th").getBoundingClientRect();
    this.box.scrollTop += line.getBoundingClientRect().top - head.bottom - line.offsetHeight;
  }

  save() {
    const link = make("a");
    link.href = URL.createObjectURL(new Blob([this.sheet.csv(this.rows)], { type: "text/csv" }));
    link.download = `${this.sheet.name.replace(/[^\p{L}\p{N}]+/gu, "-").replace(/^-|-$/g, "").slice(0, 80)}.csv`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  }
}
