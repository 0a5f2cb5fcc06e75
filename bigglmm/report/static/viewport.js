// Which part of the map is in its frame. x and y are in the map's units, and left and top in the frame's pixels.

const LARGEST_ZOOM = 256;
const REDRAW_MILLISECONDS = 200; // for which a heavy map must rest before it is drawn again

class Viewport {
  // A heavy map has so many shapes that it moves as a picture.
  constructor(frame, [width, height], isHeavy) {
    this.frame = frame;
    this.width = width;
    this.height = height;
    this.isHeavy = isHeavy;
    this.areas = frame.querySelector(".areas");
    this.overlay = frame.querySelector(".overlay");
    this.current = { x: width / 2, y: height / 2, zoom: 1 }; // x and y are at the frame's middle
    this.drawn = this.current; // as it was when the areas were last drawn
  }

  get pixelsPerUnit() {
    return Math.min(this.frame.clientWidth / this.width, this.frame.clientHeight / this.height) * this.current.zoom;
  }

  // Returns the left and the top of a place on the map.
  toPixels(x, y) {
    const { frame, current, pixelsPerUnit } = this;
    const left = frame.clientWidth / 2 + (x - current.x) * pixelsPerUnit;
    const top = frame.clientHeight / 2 + (y - current.y) * pixelsPerUnit;
    return [left, top];
  }

  contains(x, y) {
    const [left, top] = this.toPixels(x, y);
    return left >= 0 && top >= 0 && left <= this.frame.clientWidth && top <= this.frame.clientHeight;
  }

  // Brings a place to the middle, as far as the map's edges allow.
  moveTo(x, y, zoom = this.current.zoom) {
    const width = this.width / zoom;
    const height = this.height / zoom;
    const current = {
      x: clamp(x, width / 2, this.width - width / 2),
      y: clamp(y, height / 2, this.height - height / 2),
      zoom,
    };
    this.current = current;
    const viewBox = `${current.x - width / 2} ${current.y - height / 2} ${width} ${height}`;
    this.overlay.setAttribute("viewBox", viewBox);
    this.frame.classList.toggle("zoomed", zoom > 1);

    const drawAreas = () => {
      this.areas.setAttribute("viewBox", viewBox);
      this.areas.style.transform = "";
      this.drawn = current;
    };
    if (this.isHeavy) {
      const right = (this.drawn.x - current.x) * this.pixelsPerUnit;
      const down = (this.drawn.y - current.y) * this.pixelsPerUnit;
      this.areas.style.transform = `translate(${right}px, ${down}px) scale(${zoom / this.drawn.zoom})`;
      clearTimeout(this.timer);
      this.timer = setTimeout(drawAreas, REDRAW_MILLISECONDS);
    } else {
      drawAreas();
    }
  }

  // Zooms about a place in the frame, by default its middle. A factor of 0 shows the whole map.
  zoomBy(factor, [left, top] = this.toPixels(this.current.x, this.current.y)) {
    const { frame, current } = this;
    const zoom = clamp(current.zoom * factor, 1, LARGEST_ZOOM);
    const shiftPerPixel = (1 - current.zoom / zoom) / this.pixelsPerUnit;
    const x = current.x + (left - frame.clientWidth / 2) * shiftPerPixel;
    const y = current.y + (top - frame.clientHeight / 2) * shiftPerPixel;
    this.moveTo(x, y, zoom);
  }
}
