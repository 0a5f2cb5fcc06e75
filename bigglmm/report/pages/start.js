// Wires the page. A table is unpacked only when it is opened.

const data = JSON.parse(document.getElementById("data").textContent), sheets = [], listings = [];
const sheet = (number) => (sheets[number] ??= new Sheet(data.sheets[number]));
let atlas = null;

function listing(number) {
  if (!listings[number]) {
    listings[number] = new Listing(document.querySelector(`[data-sheet="${number}"]`), sheet(number));
    atlas?.link(listings[number], number);
  }
  return listings[number];
}

if (data.atlas) {
  atlas = new Atlas(document.querySelector(".atlas"), data.atlas, sheet, listing);
  listings.forEach((own, number) => atlas.link(own, number));
}

for (const element of document.querySelectorAll(".sheet")) {
  const fold = element.closest("details"), wake = () => fold.open && listing(+element.dataset.sheet);
  fold.addEventListener("toggle", wake);
  wake();
}

for (const element of document.querySelectorAll(".estimates.long")) {
  const tools = make("div", "", "tools"), search = Object.assign(make("input"), { type: "search", placeholder: "Search" });
  search.setAttribute("aria-label", "Search the coefficients");
  search.addEventListener("input", () => {
    const wanted = wordsOf(search.value);
    for (const line of element.querySelectorAll("tbody tr"))
      line.hidden = !wanted.every((word) => folded(line.firstChild.textContent).includes(word));
  });
  tools.append(search);
  element.prepend(tools);
}
