// The map's controls. Its shapes are in the page already, and are named here by their numbers; -1 is none.
// What is pointed at is drawn above them, so that they need not be drawn again.

const LAYERS = ["risk", "uncertainty", "exceedance"];
const ARROW_DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOM_KEYS = { "+": 2, "=": 2, "-": 0.5, 0: 0 };
const ZOOM_BUTTONS = [2, 0.5, 0];
const MOST_OUTLINED = 300; // shapes that a search may outline
const HEAVY_MAP = 5000; // shapes
const TIP_OFFSET = 16; // pixels from the pointer
const TIP_MARGIN = 2; // pixels from the frame's edge
const LEAST_DRAG = 4; // pixels, below which it is a click
const WHEEL_LINE = 30; // pixels, if a wheel counts in lines
const LARGEST_WHEEL_STEP = 150; // pixels
const WHEEL_SCALE = 300; // pixels that zoom by a factor of e

// Returns where the tip begins along one side of the frame: after the pointer, or before it if there is no room.
function tipPosition(pointer, tipLength, frameLength) {
  const needed = tipLength + TIP_OFFSET;
  const start = pointer + needed > frameLength ? pointer - needed : pointer + TIP_OFFSET;
  return Math.max(Math.min(start, frameLength - tipLength - TIP_MARGIN), TIP_MARGIN);
}

class MapControl {
  // tableOf and controlOf give a table's data and its control by its number, and make them on first need.
  constructor(element, { size, centres, views, isRatio, unfitted }, tableOf, controlOf) {
    this.element = element;
    this.centres = unpack(centres);
    this.views = views;
    this.isRatio = isRatio;
    this.unfitted = unfitted;
    this.tableOf = tableOf;
    this.controlOf = controlOf;

    this.frame = element.querySelector(".frame");
    this.tip = element.querySelector(".tip");
    this.caption = element.querySelector(".shown");
    this.slider = element.querySelector(".period input");
    this.viewMenu = element.querySelector(".term"); // null if there is one view
    this.paths = Array.from(element.querySelectorAll(".areas g path"));
    for (const [shape, path] of this.paths.entries()) path.shape = shape;
    this.viewport = new Viewport(this.frame, size, this.paths.length > HEAVY_MAP);

    this.layer = 0;
    this.period = 0;
    this.chosen = -1;

    this.listenToTools();
    this.listenToPointer();
    this.listenToKeys();
    this.openView(0);
    new ResizeObserver(() => this.pointAt(this.chosen)).observe(this.frame);
  }

  listenToTools() {
    const { element } = this;
    for (const tools of element.querySelectorAll(".tools, .zoom, .help")) tools.hidden = false;
    element.querySelectorAll("[name=layer]").forEach((input, layer) => {
      input.checked = layer === 0; // a browser may have restored an earlier choice
      input.addEventListener("change", () => {
        this.layer = layer;
        this.paint();
      });
    });
    this.viewMenu?.addEventListener("change", () => this.openView(this.viewMenu.selectedIndex));
    this.slider.addEventListener("input", () => this.showPeriod(Number(this.slider.value)));
    element.querySelectorAll(".zoom button").forEach((button, j) => {
      button.addEventListener("click", () => this.zoomBy(ZOOM_BUTTONS[j]));
    });
  }

  listenToKeys() {
    const { frame } = this;
    frame.tabIndex = 0;
    frame.setAttribute("role", "application");
    frame.addEventListener("keydown", (event) => {
      if (event.target === frame) this.pressKey(event);
    });
    frame.addEventListener("focus", () => {
      if (frame.matches(":focus-visible")) this.goTo(this.chosen < 0 ? this.nearestToMiddle() : this.chosen);
    });
  }

  pressKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const { key } = event;
    const nShapes = this.paths.length;
    const step = { n: 1, p: nShapes - 1 }[key.toLowerCase()];
    if (key in ARROW_DIRECTIONS)
      this.goTo(this.chosen < 0 ? this.nearestToMiddle() : this.nextTowards(ARROW_DIRECTIONS[key]));
    else if (step !== undefined) this.goTo((this.chosen + step + nShapes) % nShapes);
    else if (key in ZOOM_KEYS) this.zoomBy(ZOOM_KEYS[key]);
    else if (key === "Enter") this.revealRow();
    else if (key === "Escape") this.goTo(-1);
    else return;
    event.preventDefault();
  }

  listenToPointer() {
    const { frame, viewport } = this;
    let press = null; // where the pointer last went down on the map, the view then, and whether it has dragged since
    const pixelsOf = (event) => {
      const box = frame.getBoundingClientRect();
      return [event.clientX - box.left, event.clientY - box.top];
    };

    frame.addEventListener("pointerdown", (event) => {
      const isOnButton = event.target.closest("button");
      press = isOnButton ? null : { pixels: pixelsOf(event), view: viewport.current, hasDragged: false };
    });
    frame.addEventListener("pointermove", (event) => {
      const pixels = pixelsOf(event);
      if (press && event.buttons) {
        const right = pixels[0] - press.pixels[0];
        const down = pixels[1] - press.pixels[1];
        press.hasDragged ||= viewport.current.zoom > 1 && Math.hypot(right, down) > LEAST_DRAG;
        if (press.hasDragged) {
          frame.setPointerCapture(event.pointerId);
          viewport.moveTo(press.view.x - right / viewport.pixelsPerUnit, press.view.y - down / viewport.pixelsPerUnit);
          this.pointAt(-1);
          return;
        }
      }
      if (event.target.shape === undefined) this.pointAt(this.chosen);
      else this.pointAt(event.target.shape, pixels);
    });
    frame.addEventListener("pointerleave", () => this.pointAt(this.chosen));
    frame.addEventListener("click", (event) => {
      if (!press || press.hasDragged) return;
      this.chosen = event.target.shape ?? -1;
      this.pointAt(this.chosen, pixelsOf(event));
      this.revealRow();
    });
    frame.addEventListener("dblclick", (event) => {
      if (press) this.zoomBy(2, pixelsOf(event));
    });

    const turnWheel = (event) => {
      // A wheel that only passes over the whole map still scrolls the page.
      if (!event.ctrlKey && !frame.contains(document.activeElement) && viewport.current.zoom === 1) return;
      event.preventDefault();
      const pixels = event.deltaMode ? event.deltaY * WHEEL_LINE : event.deltaY;
      const step = clamp(pixels, -LARGEST_WHEEL_STEP, LARGEST_WHEEL_STEP);
      this.zoomBy(Math.exp(-step / WHEEL_SCALE), pixelsOf(event));
    };
    frame.addEventListener("wheel", turnWheel, { passive: false });
  }

  // Makes the map follow a table's control, if that table belongs to one of its views.
  follow(control, tableNumber) {
    const viewNumber = this.views.findIndex((view) => view.table === tableNumber);
    if (viewNumber < 0) return;
    const { shapes } = control.table;
    control.onPoint = (row) => this.pointAt(row < 0 || shapes[row] < 0 ? this.chosen : shapes[row]);
    control.onChoose = (row) => {
      if (viewNumber !== this.viewNumber) this.openView(viewNumber);
      if (this.periods) this.showPeriod(this.periods.codes[row]);
      this.goTo(shapes[row]);
    };
    control.onFind = (rows) => {
      const matches = [...new Set(rows.map((row) => shapes[row]))].filter((shape) => shape >= 0);
      this.outline("found", matches.length <= MOST_OUTLINED ? matches : []);
    };
  }

  openView(viewNumber) {
    this.viewNumber = viewNumber;
    this.view = this.views[viewNumber];
    this.values = this.tableOf(this.view.values);
    this.periods = this.view.period === null ? null : this.values.textColumns[this.view.period];
    if (this.viewMenu) this.viewMenu.selectedIndex = viewNumber;
    this.slider.parentNode.hidden = !this.periods;
    if (this.periods) {
      this.slider.max = this.periods.words.length - 1;
      this.slider.previousSibling.textContent = this.view.sliderTitle;
    }
    this.controlOf(this.view.table).element.closest("details").open = true;
    this.showPeriod(this.periods ? Math.min(this.period, this.slider.max) : this.period);
  }

  showPeriod(period) {
    const { values, periods } = this;
    this.period = period;
    this.rowOfShape = new Int32Array(this.paths.length).fill(-1);
    for (let row = 0; row < values.length; row++) {
      const isInPeriod = !periods || periods.codes[row] === period;
      if (isInPeriod && values.shapes[row] >= 0) this.rowOfShape[values.shapes[row]] = row;
    }
    this.caption.textContent = values.name;
    if (periods) {
      const word = periods.words[period];
      this.slider.value = period;
      this.slider.setAttribute("aria-valuetext", word);
      this.slider.nextSibling.textContent = word;
      this.caption.textContent += `, ${periods.name} ${word}`;
    }
    this.paint();
  }

  // Returns the function that gives a row's value in the present layer.
  layerValue() {
    const [estimate, lower, upper, exceedance] = this.values.numberColumns.map((column) => column.values);
    if (LAYERS[this.layer] === "risk") return (row) => estimate[row];
    if (LAYERS[this.layer] === "exceedance") return (row) => exceedance[row];
    return this.isRatio ? (row) => upper[row] / lower[row] : (row) => upper[row] - lower[row];
  }

  paint() {
    const valueOf = this.layerValue();
    const breaks = this.view.breaks[this.layer];
    this.paths.forEach((path, shape) => {
      const row = this.rowOfShape[shape];
      const value = row < 0 ? NaN : valueOf(row);
      const colour = Number.isNaN(value) ? -1 : breaks.reduce((count, end) => count + (value >= end), 0);
      if (path.getAttribute("class") !== `c${colour}`) path.setAttribute("class", `c${colour}`);
    });
    LAYERS.forEach((name, layer) => this.viewport.areas.classList.toggle(name, layer === this.layer));
    const shownLegend = LAYERS.length * this.viewNumber + this.layer;
    for (const [j, legend] of this.element.querySelectorAll(".legend").entries()) legend.hidden = j !== shownLegend;
    this.pointAt(this.chosen);
  }

  outline(className, shapes) {
    const path = shapes.map((shape) => this.paths[shape].getAttribute("d")).join("");
    this.viewport.overlay.querySelector(`.${className}`).setAttribute("d", path);
  }

  centreOf(shape) {
    return [this.centres[2 * shape], this.centres[2 * shape + 1]];
  }

  isInView(shape) {
    return shape >= 0 && this.viewport.contains(...this.centreOf(shape));
  }

  // Returns the headings and the lines of a shape's tip.
  describe(shape) {
    const { values } = this;
    const row = this.rowOfShape[shape];
    if (row < 0) return { headings: [this.nameWithoutEstimate(shape)], lines: ["no estimate"] };

    const labels = [];
    const ids = [];
    values.texts(row).forEach((text, j) => {
      const { name } = values.textColumns[j];
      if (name !== "label") ids.push(`${name} ${text}`);
      else if (text) labels.push(text);
    });
    const [estimate, lower, upper, exceedance, observed, fitted] = values.figures(row);
    const [estimateName, , , exceedanceName, observedName, fittedName] = values.numberColumns.map(({ name }) => name);
    const lines = [
      `${estimateName} ${estimate}`,
      `95% interval ${lower} to ${upper}`,
      `${exceedanceName}: ${exceedance}`,
    ];
    if (observed) lines.push(`${observedName} ${observed}, ${fittedName} ${fitted}`);
    return { headings: [...labels, ids.join(", ")], lines };
  }

  nameWithoutEstimate(shape) {
    const rowInOtherPeriod = this.values.shapes.indexOf(shape);
    if (rowInOtherPeriod < 0) return this.unfitted[shape];
    const texts = this.values.texts(rowInOtherPeriod);
    return texts.filter((_, column) => column !== this.view.period).join(" ");
  }

  // Outlines a shape and shows its tip, beside the pointer's place in the frame or else beside its centre.
  pointAt(shape, pointer) {
    const { tip, frame } = this;
    const outlined = shape < 0 ? [] : [shape];
    this.outline("halo", outlined);
    this.outline("chosen", outlined);
    tip.hidden = shape < 0 || (!pointer && !this.isInView(shape));
    if (tip.hidden) return;

    const { headings, lines } = this.describe(shape);
    tip.replaceChildren(
      ...headings.map((heading) => createElement("b", heading)),
      ...lines.map((line) => createElement("span", line)),
    );
    const [left, top] = pointer ?? this.viewport.toPixels(...this.centreOf(shape));
    const tipLeft = tipPosition(left, tip.offsetWidth, frame.clientWidth);
    const tipTop = tipPosition(top, tip.offsetHeight, frame.clientHeight);
    tip.style.transform = `translate(${tipLeft}px, ${tipTop}px)`;
  }

  // Chooses a shape, and brings it into view.
  goTo(shape) {
    this.chosen = shape;
    if (shape >= 0 && !this.isInView(shape)) this.viewport.moveTo(...this.centreOf(shape));
    this.pointAt(shape);
  }

  // Marks the chosen shape's row in the table, and scrolls to it.
  revealRow() {
    const control = this.controlOf(this.view.table);
    let row = -1;
    if (this.chosen >= 0) {
      const isTableOfValues = this.view.table === this.view.values;
      row = isTableOfValues ? this.rowOfShape[this.chosen] : control.table.shapes.indexOf(this.chosen);
    }
    if (row < 0) control.mark(row);
    else control.reveal(row);
  }

  // Returns the shape whose offset from a place costs least, or the chosen one if every cost is infinite.
  cheapest([x, y], costOf) {
    let best = this.chosen;
    let leastCost = Infinity;
    for (let shape = 0; shape < this.paths.length; shape++) {
      const cost = costOf(this.centres[2 * shape] - x, this.centres[2 * shape + 1] - y);
      if (cost < leastCost) {
        best = shape;
        leastCost = cost;
      }
    }
    return best;
  }

  nearestToMiddle() {
    const { x, y } = this.viewport.current;
    return this.cheapest([x, y], (dx, dy) => dx * dx + dy * dy);
  }

  // The cost is the distance over the squared cosine of the angle with the direction, so it prefers straight ahead.
  nextTowards([right, down]) {
    return this.cheapest(this.centreOf(this.chosen), (dx, dy) => {
      const ahead = dx * right + dy * down;
      return ahead > 0 ? (dx * dx + dy * dy) ** 1.5 / ahead ** 2 : Infinity;
    });
  }

  // Zooms about the pointer, or else about the chosen shape if that is in view.
  zoomBy(factor, pointer) {
    let anchor = pointer;
    if (!anchor && this.isInView(this.chosen)) anchor = this.viewport.toPixels(...this.centreOf(this.chosen));
    this.viewport.zoomBy(factor, anchor);
    this.pointAt(this.chosen);
  }
}
