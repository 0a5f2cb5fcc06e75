// Wires the page. A table is unpacked only when it is opened.

const data = JSON.parse(document.getElementById("data").textContent);
const tables = [];
const tableControls = [];
let mapControl = null;

function tableOf(number) {
  tables[number] ??= new LevelTable(data.tables[number]);
  return tables[number];
}

function controlOf(number) {
  if (!tableControls[number]) {
    tableControls[number] = new TableControl(document.querySelector(`[data-sheet="${number}"]`), tableOf(number));
    mapControl?.follow(tableControls[number], number);
  }
  return tableControls[number];
}

// Adds a search to a long table of coefficients, whose lines are all in the page.
function addSearch(element) {
  const search = createElement("input");
  search.type = "search";
  search.placeholder = "Search";
  search.setAttribute("aria-label", "Search the coefficients");
  search.addEventListener("input", () => {
    const wanted = searchWords(search.value);
    for (const line of element.querySelectorAll("tbody tr")) {
      const name = folded(line.firstChild.textContent);
      line.hidden = !wanted.every((word) => name.includes(word));
    }
  });
  const tools = createElement("div", "", "tools");
  tools.append(search);
  element.prepend(tools);
}

if (data.map) {
  mapControl = new MapControl(document.querySelector(".atlas"), data.map, tableOf, controlOf);
  // The map has opened its first table while it was being made.
  tableControls.forEach((control, number) => mapControl.follow(control, number));
}

for (const element of document.querySelectorAll(".sheet")) {
  const details = element.closest("details");
  const startIfOpen = () => {
    if (details.open) controlOf(Number(element.dataset.sheet));
  };
  details.addEventListener("toggle", startIfOpen);
  startIfOpen();
}

document.querySelectorAll(".estimates.long").forEach(addSearch);
