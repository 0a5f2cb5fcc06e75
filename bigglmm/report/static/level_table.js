// The data of a table of levels. Its columns are counted with the text first, and then the numbers.

const SPREADSHEET_FORMULA = /^ *[-=+@\t\r]/; // a spreadsheet would run text that starts so
const PLAIN_NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

function csvText(text) {
  if (SPREADSHEET_FORMULA.test(text) && !PLAIN_NUMBER.test(text)) text = "'" + text;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// Returns a number with no more digits than its array holds.
function csvNumber(values, row) {
  const value = values[row];
  if (Number.isNaN(value)) return "";
  return values instanceof Float64Array ? value : Number(value.toPrecision(7));
}

function formatNumber(value, digits) {
  if (Number.isNaN(value)) return "";
  if (!Number.isFinite(value)) return value > 0 ? "inf" : "-inf";
  return value.toFixed(digits).replace(/^-(?=[0.]*$)/, ""); // a zero has no sign
}

class LevelTable {
  // The columns of numbers are the estimate, its two limits, its chance of exceedance, and then any totals.
  constructor({ name, textColumns, numberColumns, shapes }) {
    this.name = name;
    this.numberColumns = numberColumns.map((column) => ({ ...column, values: unpack(column.values) }));
    this.length = this.numberColumns[0].values.length;
    this.textColumns = textColumns.map((column) => ({
      ...column,
      codes: column.codes ? unpack(column.codes) : range(this.length),
    }));
    this.shapes = shapes && unpack(shapes); // each row's shape on the map, or -1
  }

  texts(row) {
    return this.textColumns.map(({ words, codes }) => words[codes[row]]);
  }

  figures(row) {
    return this.numberColumns.map(({ values, digits }) => formatNumber(values[row], digits));
  }

  // Returns those of some rows that hold every word of a query; first those in which it is a whole id or label.
  matching(rows, query) {
    const wanted = searchWords(query);
    if (!wanted.length) return rows;
    for (const column of this.textColumns) column.foldedWords ??= column.words.map(folded);
    const anyText = (row, test) => this.textColumns.some(({ foldedWords, codes }) => test(foldedWords[codes[row]]));
    const matches = rows.filter((row) => wanted.every((word) => anyText(row, (text) => text.includes(word))));
    const whole = wanted.join(" ");
    const isExact = (row) => anyText(row, (text) => text === whole);
    return matches.filter(isExact).concat(matches.filter((row) => !isExact(row)));
  }

  // Returns a number for each row, by which a column sorts.
  sortKeys(columnNumber) {
    const nText = this.textColumns.length;
    if (columnNumber >= nText) return this.numberColumns[columnNumber - nText].values;
    const { words, codes, isOrdered } = this.textColumns[columnNumber];
    if (isOrdered) return codes;
    const { compare } = new Intl.Collator(undefined, { numeric: true });
    const order = range(words.length).sort((a, b) => compare(words[a], words[b]));
    const ranks = [];
    for (const [rank, code] of order.entries()) ranks[code] = rank;
    return Array.from(codes, (code) => ranks[code]);
  }

  csv(rows) {
    const header = [...this.textColumns, ...this.numberColumns].map((column) => csvText(column.name));
    const records = rows.map((row) => [
      ...this.texts(row).map(csvText),
      ...this.numberColumns.map(({ values }) => csvNumber(values, row)),
    ]);
    const text = [header, ...records].map((fields) => fields.join(",") + "\r\n").join("");
    const isAscii = !/[^\0-\x7f]/.test(text);
    return isAscii ? text : "\ufeff" + text; // without the mark, Excel would misread the accents
  }
}
