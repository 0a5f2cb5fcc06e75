// The map's controls. Its shapes are in the page already; what is pointed at is drawn above them, so that they rest.

const LAYERS = ["risk", "uncertainty", "exceedance"];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const OUTLINED = 300; // shapes that a search may outline

// Which part of the map is in its frame.
class Lens {
  constructor(frame, size, heavy) {
    Object.assign(this, { frame, size, heavy, areas: frame.querySelector(".areas"), overlay: frame.querySelector(".overlay") });
    this.drawn = this.now = { x: size[0] / 2, y: size[1] / 2, zoom: 1 };
  }

  get scale() {
    return Math.min(this.frame.clientWidth / this.size[0], this.frame.clientHeight / this.size[1]) * this.now.zoom;
  }

  onScreen(x, y) {
    const { frame, now, scale } = this;
    return [frame.clientWidth / 2 + (x - now.x) * scale, frame.clientHeight / 2 + (y - now.y) * scale];
  }

  holds(x, y) {
    const [across, down] = this.onScreen(x, y);
    return across >= 0 && down >= 0 && across <= this.frame.clientWidth && down <= this.frame.clientHeight;
  }

  move(x, y, zoom = this.now.zoom) {
    const [width, height] = this.size.map((own) => own / zoom);
    const within = (at, span, whole) => Math.min(Math.max(at, span / 2), whole - span / 2);
    const now = (this.now = { x: within(x, width, this.size[0]), y: within(y, height, this.size[1]), zoom });
    const box = `${now.x - width / 2} ${now.y - height / 2} ${width} ${height}`, { drawn, scale } = this;
    const draw = () => (this.areas.setAttribute("viewBox", box), (this.areas.style.transform = ""), (this.drawn = now));
    this.overlay.setAttribute("viewBox", box);
    this.frame.classList.toggle("zoomed", zoom > 1);
    if (!this.heavy) return draw();
    // Very many shapes move as a picture, and are drawn again once it rests.
    this.areas.style.transform = `translate(${(drawn.x - now.x) * scale}px, ${(drawn.y - now.y) * scale}px) scale(${zoom / drawn.zoom})`;
    clearTimeout(this.timer);
    this.timer = setTimeout(draw, 200);
  }

  // The place on the screen, by default the middle, stays where it is.
  zoom(factor, [across, down] = this.onScreen(this.now.x, this.now.y)) {
    const { frame, now, scale } = this, zoom = Math.min(Math.max(now.zoom * factor, 1), 256), shift = (1 - now.zoom / zoom) / scale;
    this.move(now.x + (across - frame.clientWidth / 2) * shift, now.y + (down - frame.clientHeight / 2) * shift, zoom);
  }
}

class Atlas {
  // listing: gives a sheet's table, which it makes on first need.
  constructor(element, { size, centres, views, ratio, idle }, sheet, listing) {
    Object.assign(this, { element, views, ratio, idle, sheet, listing, centres: unpack(centres), layer: 0, period: 0, chosen: -1 });
    for (const name of ["frame", "tip", "shown", "zoom"]) this[name] = element.querySelector(`.${name}`);
    this.slider = element.querySelector(".period input");
    this.paths = Array.from(element.querySelectorAll(".areas g path"));
    this.paths.forEach((path, shape) => (path.shape = shape));
    this.classes = [];
    this.lens = new Lens(this.frame, size, this.paths.length > 5000);
    for (const own of element.querySelectorAll(".tools, .zoom, .help")) own.hidden = false;
    this.frame.tabIndex = 0;
    this.frame.setAttribute("role", "application");
    element.querySelectorAll("[name=layer]").forEach((input, layer) => {
      input.checked = !layer; // a browser may have restored an earlier choice
      input.addEventListener("change", () => ((this.layer = layer), this.paint()));
    });
    this.terms = element.querySelector(".term");
    this.terms?.addEventListener("change", () => this.open(this.terms.selectedIndex));
    this.slider.addEventListener("input", () => this.turnTo(+this.slider.value));
    [2, 0.5, 0].forEach((factor, j) => this.zoom.children[j].addEventListener("click", () => this.magnify(factor)));
    this.followPointer();
    this.frame.addEventListener("keydown", (event) => event.target === this.frame && this.press(event));
    this.frame.addEventListener("focus", () => this.frame.matches(":focus-visible") && this.go(this.chosen < 0 ? this.nearest() : this.chosen));
    this.open(0);
    new ResizeObserver(() => this.point(this.chosen)).observe(this.frame);
  }

  open(number) {
    const view = (this.view = this.views[number]), sheet = (this.values = this.sheet(view.sheet));
    this.number = number;
    this.periods = sheet.words[view.period];
    this.slider.parentNode.hidden = !this.periods;
    if (this.terms) this.terms.selectedIndex = number;
    if (this.periods) {
      this.slider.max = this.periods.words.length - 1;
      this.slider.previousSibling.textContent = view.slider;
    }
    this.listing(view.table).element.closest("details").open = true;
    this.turnTo(this.periods ? Math.min(this.period, this.slider.max) : this.period);
  }

  // Joins a table with the map, if it is of a view.
  link(listing, number) {
    const view = this.views.findIndex((own) => own.table === number), { places } = listing.sheet;
    if (view < 0) return;
    listing.onPoint = (row) => this.point(row < 0 || places[row] < 0 ? this.chosen : places[row]);
    listing.onChoose = (row) => {
      if (view !== this.number) this.open(view);
      if (this.periods) this.turnTo(this.periods.codes[row]);
      this.go(places[row]);
    };
    listing.onFind = (rows) => {
      const shapes = [...new Set(rows.map((row) => places[row]))].filter((shape) => shape >= 0);
      this.outline("found", shapes.length <= OUTLINED ? shapes : []);
    };
  }

  turnTo(period) {
    const { values, periods } = this;
    this.period = period;
    this.rows = new Int32Array(this.paths.length).fill(-1);
    for (let row = 0; row < values.length; row++)
      if (values.places[row] >= 0 && (!periods || periods.codes[row] === period)) this.rows[values.places[row]] = row;
    if (periods) {
      this.slider.value = period;
      this.slider.setAttribute("aria-valuetext", (this.slider.nextSibling.textContent = periods.words[period]));
    }
    this.shown.textContent = values.name + (periods ? `, ${periods.name} ${periods.words[period]}` : "");
    this.paint();
  }

  paint() {
    const [value, lower, upper, chance] = this.values.numbers.map((own) => own.values), breaks = this.view.breaks[this.layer];
    const measure = [(row) => value[row], (row) => (this.ratio ? upper[row] / lower[row] : upper[row] - lower[row]), (row) => chance[row]][this.layer];
    this.paths.forEach((path, shape) => {
      const own = this.rows[shape] < 0 ? NaN : measure(this.rows[shape]);
      const name = `c${Number.isNaN(own) ? -1 : breaks.reduce((sum, end) => sum + (own >= end), 0)}`;
      if (path.getAttribute("class") !== name) path.setAttribute("class", name);
    });
    LAYERS.forEach((name, layer) => this.lens.areas.classList.toggle(name, layer === this.layer));
    this.element.querySelectorAll(".legend").forEach((own, j) => (own.hidden = j !== 3 * this.number + this.layer));
    this.point(this.chosen);
  }

  outline(name, shapes) {
    this.lens.overlay.querySelector(`.${name}`).setAttribute("d", shapes.map((shape) => this.paths[shape].getAttribute("d")).join(""));
  }

  centre(shape) {
    return [this.centres[2 * shape], this.centres[2 * shape + 1]];
  }

  describe(shape) {
    const { values } = this, row = this.rows[shape];
    if (row < 0) {
      const other = values.places.indexOf(shape); // it may have a row in another period
      const name = other < 0 ? this.idle[shape] : values.texts(other).filter((_, j) => j !== this.view.period).join(" ");
      return [make("b", name), make("span", "no estimate")];
    }
    const texts = values.texts(row), [value, lower, upper, ...rest] = values.figures(row), names = values.numbers.map((own) => own.name);
    const labels = texts.filter((text, j) => text && values.words[j].name === "label");
    const ids = values.words.map(({ name }, j) => name !== "label" && `${name} ${texts[j]}`).filter(Boolean).join(", ");
    const lines = [`${names[0]} ${value}`, `95% interval ${lower} to ${upper}`, `${names[3]}: ${rest[0]}`];
    if (rest[1]) lines.push(`${names[4]} ${rest[1]}, ${names[5]} ${rest[2]}`);
    return [...[...labels, ids].map((own) => make("b", own)), ...lines.map((own) => make("span", own))];
  }

  // at: the pointer's place in the frame.
  point(shape, at) {
    const { tip, frame } = this;
    for (const name of ["halo", "chosen"]) this.outline(name, shape < 0 ? [] : [shape]);
    if ((tip.hidden = shape < 0 || (!at && !this.lens.holds(...this.centre(shape))))) return;
    tip.replaceChildren(...this.describe(shape));
    const [x, y] = at ?? this.lens.onScreen(...this.centre(shape)), [width, height] = [tip.offsetWidth + 16, tip.offsetHeight + 16];
    const beside = (place, size, room) => Math.max(Math.min(place + size > room ? place - size : place + 16, room - size + 14), 2);
    tip.style.transform = `translate(${beside(x, width, frame.clientWidth)}px, ${beside(y, height, frame.clientHeight)}px)`;
  }

  go(shape) {
    this.chosen = shape;
    if (shape >= 0 && !this.lens.holds(...this.centre(shape))) this.lens.move(...this.centre(shape));
    this.point(shape);
  }

  findRow() {
    const listing = this.listing(this.view.table), own = this.view.table === this.view.sheet;
    const row = this.chosen < 0 ? -1 : own ? this.rows[this.chosen] : listing.sheet.places.indexOf(this.chosen);
    row < 0 ? listing.mark(row) : listing.reveal(row);
  }

  // The shape nearest to the middle, or to the chosen one in a direction.
  nearest(direction) {
    const [x, y] = direction ? this.centre(this.chosen) : [this.lens.now.x, this.lens.now.y], [u, v] = direction ?? [0, 0];
    let best = this.chosen, least = Infinity;
    for (let shape = 0; shape < this.paths.length; shape++) {
      const a = this.centres[2 * shape] - x, b = this.centres[2 * shape + 1] - y, along = a * u + b * v;
      const cost = !direction ? a * a + b * b : along > 0 ? (a * a + b * b) ** 1.5 / along ** 2 : Infinity;
      if (cost < least) (best = shape), (least = cost);
    }
    return best;
  }

  magnify(factor, at) {
    const chosen = this.chosen >= 0 && this.lens.holds(...this.centre(this.chosen));
    this.lens.zoom(factor, at ?? (chosen ? this.lens.onScreen(...this.centre(this.chosen)) : undefined));
    this.point(this.chosen);
  }

  press(event) {
    const { key } = event, n = this.paths.length;
    const factor = { "+": 2, "=": 2, "-": 0.5, 0: 0 }[key], step = { n: 1, p: n - 1 }[key.toLowerCase()];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (key in ARROWS) this.go(this.nearest(this.chosen < 0 ? undefined : ARROWS[key]));
    else if (step !== undefined) this.go((this.chosen + step + n) % n);
    else if (factor !== undefined) this.magnify(factor);
    else if (key === "Enter") this.findRow();
    else if (key === "Escape") this.go(-1);
    else return;
    event.preventDefault();
  }

  followPointer() {
    const { frame, lens } = this;
    let drag = null;
    const place = (event) => {
      const box = frame.getBoundingClientRect();
      return [event.clientX - box.left, event.clientY - box.top];
    };
    frame.addEventListener("pointerdown", (event) => (drag = event.target.closest("button") ? null : { from: place(event), ...lens.now }));
    frame.addEventListener("pointermove", (event) => {
      const at = place(event), [across, down] = drag && event.buttons ? at.map((own, j) => own - drag.from[j]) : [0, 0];
      if (drag && event.buttons && (drag.moved ||= lens.now.zoom > 1 && Math.hypot(across, down) > 4)) {
        frame.setPointerCapture(event.pointerId);
        lens.move(drag.x - across / lens.scale, drag.y - down / lens.scale);
        this.point(-1);
      } else event.target.shape === undefined ? this.point(this.chosen) : this.point(event.target.shape, at);
    });
    frame.addEventListener("pointerleave", () => this.point(this.chosen));
    frame.addEventListener("click", (event) => {
      if (!drag || drag.moved) return;
      this.point((this.chosen = event.target.shape ?? -1), place(event));
      this.findRow();
    });
    frame.addEventListener("dblclick", (event) => drag && this.magnify(2, place(event)));
    // A wheel that only passes over the whole map still scrolls the page.
    const wheel = (event) => {
      if (!event.ctrlKey && !frame.contains(document.activeElement) && lens.now.zoom === 1) return;
      event.preventDefault();
      this.magnify(Math.exp(-Math.max(Math.min(event.deltaY * (event.deltaMode ? 30 : 1), 150), -150) / 300), place(event));
    };
    frame.addEventListener("wheel", wheel, { passive: false });
  }
}
