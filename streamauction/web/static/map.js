// The map of every page: cells on a canvas, in Web Mercator, with street tiles if a source is named.
//
// A place is [latitude, longitude]. A point is [x, y] in the world, which is one unit wide and high.
// The page gives the frame a size, and may set --map-paper, --map-ink, --map-land and --map-accent.

const EQUATOR_METRES = 40_075_017;
const TILE_PIXELS = 256;
const TILE_ZOOM_MAX = 19;
const TILES_KEPT = 300;
const TILE_RETRY_MS = 30_000;
const [ZOOM_MIN, ZOOM_MAX] = [1, 26];
const TAP_PIXELS = 8;
const KEY_PIXELS = 60;
// Cells that take longer than this to draw are stretched during a gesture, and drawn after it.
const FRAME_MS = 14;
const SETTLE_MS = 120;
// Tasks that are not places are laid out as squares of this size.
const SQUARE = 1e-6;
const COLOURS = {
  "--map-paper": "#fff",
  "--map-ink": "#1b2421",
  "--map-land": "transparent",
  "--map-accent": "#1558d6",
};

const colour = (name) => `var(${name}, ${COLOURS[name]})`;
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
// The shorter way round the world, so that a campaign may straddle the antimeridian.
const nearest = (across) => across - Math.round(across);

function pointOf([latitude, longitude]) {
  const north = Math.asinh(Math.tan((clamp(latitude, -85.05, 85.05) * Math.PI) / 180));
  return [longitude / 360 + 0.5, 0.5 - north / (2 * Math.PI)];
}

const placeOf = ([x, y]) => [(Math.atan(Math.sinh((0.5 - y) * 2 * Math.PI)) * 180) / Math.PI, nearest(x - 0.5) * 360];

// The largest of 1, 2, 5, 10, 20 and so on that is at most `most`.
export function roundStep(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([5, 2].find((step) => step * power <= most) ?? 1);
}

const degrees = (value, sides, digits) => `${Math.abs(value).toFixed(digits)}°${sides[value < 0 ? 1 : 0]}`;
export const coordinates = ([latitude, longitude]) => `${degrees(latitude, "NS", 4)} ${degrees(longitude, "EW", 4)}`;

function add(parent, tag, style, properties = {}) {
  const node = Object.assign(document.createElement(tag), properties);
  Object.assign(node.style, style);
  return parent.appendChild(node);
}

function icon(outline) {
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", "0 0 24 24");
  path.setAttribute("d", outline);
  Object.assign(svg.style, { width: "60%", height: "60%", border: 0 });
  Object.assign(path.style, { fill: "none", stroke: "currentColor", strokeWidth: 2.2, strokeLinecap: "round" });
  svg.append(path);
  return svg;
}

function squares(count) {
  const columns = Math.ceil(Math.sqrt(count * 1.3));
  return Array.from({ length: count }, (_, task) => {
    const [x, y] = [task % columns, Math.floor(task / columns)];
    return [
      [x, y],
      [x + 1, y],
      [x + 1, y + 1],
      [x, y + 1],
    ].map((corner) => corner.map((side) => 0.5 + side * SQUARE));
  });
}

// A cell as its middle, half its width and height, and its corners as seen from the middle.
function shapeOf(points) {
  const xs = points.map(([x]) => points[0][0] + nearest(x - points[0][0]));
  const ys = points.map(([, y]) => y);
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const [x, y] = [(left + right) / 2, (top + bottom) / 2];
  const corners = [];
  xs.forEach((_, corner) => corners.push(xs[corner] - x, ys[corner] - y));
  return { x, y, reachX: right - x, reachY: bottom - y, corners };
}

function holds(shape, [pointX, pointY]) {
  const [x, y] = [nearest(pointX - shape.x), pointY - shape.y];
  if (Math.abs(x) > shape.reachX || Math.abs(y) > shape.reachY) return false;
  let inside = false;
  const { corners } = shape;
  for (let at = 0, before = corners.length - 2; at < corners.length; before = at, at += 2) {
    const [x1, y1, x2, y2] = [corners[at], corners[at + 1], corners[before], corners[before + 1]];
    if (y1 > y !== y2 > y && x < x1 + ((y - y1) * (x2 - x1)) / (y2 - y1)) inside = !inside;
  }
  return inside;
}

// Cells that can be searched by place, with or without a map to show them.
export class Cells {
  // The cells that reach into each band of latitude. A band is as high as the highest cell.
  #bands = new Map();
  #bandHeight;

  // `outlines` has each cell's corners as places. A number gives that many squares.
  constructor(outlines) {
    this.arePlaces = Array.isArray(outlines);
    this.shapes = this.arePlaces
      ? outlines.map((corners) => shapeOf(corners.map(pointOf)))
      : squares(outlines).map(shapeOf);
    this.#bandHeight = 2 * this.shapes.reduce((most, { reachY }) => Math.max(most, reachY), Number.EPSILON);
    this.shapes.forEach(({ y, reachY }, cell) => {
      for (let band = this.#bandOf(y - reachY); band <= this.#bandOf(y + reachY); band++) {
        if (!this.#bands.has(band)) this.#bands.set(band, []);
        this.#bands.get(band).push(cell);
      }
    });
  }

  // The number of the cell at a place, or null.
  at(place) {
    const point = pointOf(place);
    return this.#bands.get(this.#bandOf(point[1]))?.find((cell) => holds(this.shapes[cell], point)) ?? null;
  }

  middleOf(cell) {
    return placeOf([this.shapes[cell].x, this.shapes[cell].y]);
  }

  #bandOf(y) {
    return Math.floor(y / this.#bandHeight);
  }
}

class StreetTiles {
  #kept = new Map();

  constructor(url, onLoad) {
    Object.assign(this, { url, onLoad });
  }

  // While the view moves, only tiles that are at hand are drawn: the rest would soon be out of sight.
  draw(pen, { x, y, scale }, width, height, mayLoad) {
    const zoom = clamp(Math.round(Math.log2(scale / TILE_PIXELS)), 0, TILE_ZOOM_MAX);
    const count = 2 ** zoom;
    const side = scale / count;
    const [left, top] = [x * count - width / 2 / side, y * count - height / 2 / side];
    for (let column = Math.floor(left); column < left + width / side; column++) {
      for (let row = Math.max(Math.floor(top), 0); row < Math.min(top + height / side, count); row++) {
        const wrapped = ((column % count) + count) % count;
        if (mayLoad) this.#load(zoom, wrapped, row);
        const source = this.#best(zoom, wrapped, row);
        // Half a pixel of overlap hides the seams.
        if (source) pen.drawImage(...source, (column - left) * side, (row - top) * side, side + 0.5, side + 0.5);
      }
    }
  }

  // The tile, or its part of a coarser one.
  #best(zoom, column, row) {
    for (let up = 0; up <= Math.min(zoom, 4); up++) {
      const image = this.#kept.get(`${zoom - up}/${column >> up}/${row >> up}`)?.image;
      if (!image?.complete || !image.naturalWidth) continue;
      const side = image.naturalWidth / 2 ** up;
      return [image, (column % 2 ** up) * side, (row % 2 ** up) * side, side, side];
    }
    return null;
  }

  #load(z, x, y) {
    const key = `${z}/${x}/${y}`;
    let tile = this.#kept.get(key);
    if (!tile || performance.now() > tile.retryAt) {
      tile = { image: new Image(), retryAt: Infinity };
      tile.image.onload = this.onLoad;
      tile.image.onerror = () => (tile.retryAt = performance.now() + TILE_RETRY_MS);
      tile.image.referrerPolicy = "strict-origin";
      tile.image.src = this.url.replace(/\{([zxy])\}/g, (_, name) => ({ z, x, y })[name]);
    }
    this.#kept.delete(key);
    this.#kept.set(key, tile);
    if (this.#kept.size > TILES_KEPT) this.#kept.delete(this.#kept.keys().next().value);
  }
}

export class CellMap {
  cells = new Cells([]);
  #view = { x: 0.5, y: 0.5, scale: TILE_PIXELS * 2 };
  #width = 0;
  #height = 0;
  #options;
  #look = {};
  #tiles;
  #position = null;
  #trail = [];
  #asked = null;
  #pointed = null;
  #pointers = new Map();
  #travel = 0;
  // What the view should hold. It is fitted again when the frame's size changes, until it is moved.
  #framed = null;
  #layer = { canvas: document.createElement("canvas"), view: null, isStale: true, tookMs: 0 };
  #movedAt = -Infinity;
  #isDue = false;
  #settling;
  #parts;

  // Options, all optional:
  //   tiles               {url, credit}, where the URL holds {z}, {x} and {y}
  //   describe(cell)      text to show beside a cell that is pointed at or asked
  //   onAsk(cell, place)  a tap, a click or Enter; the cell is a number, or null
  //   onMove(how)         the view has changed: by a person's "pan" or "zoom", or else null
  //   home                {title, go} for the third button, which otherwise shows all the cells
  constructor(frame, options = {}) {
    this.frame = frame;
    this.#options = options;
    if (options.tiles) this.#tiles = new StreetTiles(options.tiles.url, () => this.#redraw());
    if (getComputedStyle(frame).position === "static") frame.style.position = "relative";
    frame.style.overflow = "hidden";
    const style = { position: "absolute", inset: 0, width: "100%", height: "100%", outlineOffset: "-2px" };
    this.canvas = add(frame, "canvas", {
      ...style,
      touchAction: "none",
      cursor: "grab",
      background: colour("--map-land"),
    });
    this.canvas.tabIndex = 0;
    this.canvas.setAttribute("role", "application");
    this.canvas.setAttribute(
      "aria-label",
      "Map. Arrow keys move it, plus and minus zoom, and Enter asks about the middle.",
    );
    this.#addControls();
    this.#listen();
    new ResizeObserver(() => this.#resize()).observe(frame);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.paint());
    this.#resize();
  }

  // Takes `Cells`, or what they are made from. The view stays if `fit` is false.
  setCells(cells, { fit = true } = {}) {
    this.cells = cells instanceof Cells ? cells : new Cells(cells);
    this.#pointed = null;
    if (fit || this.#asked >= this.cells.shapes.length) this.#asked = null;
    if (fit) this.fit();
    this.paint();
  }

  // Each part of `look` is a function of a cell's number. A colour may be a CSS variable's name.
  //   fill   a colour, or null for none        edge   a colour for a strong outline
  //   ring   whether it has a ring             label  text, shown where it fits
  paint(look = this.#look) {
    this.#look = look;
    this.#layer.isStale = true;
    this.#redraw();
  }

  // Marks a cell as asked, as a tap does. Null marks none.
  select(cell) {
    this.#asked = cell;
    this.#redraw();
  }

  setPosition(place, accuracyMetres = 0) {
    this.#position = place && { point: pointOf(place), accuracyMetres };
    this.#redraw();
  }

  // A null between two places is a gap.
  setTrail(places) {
    this.#trail = places.map((place) => place && pointOf(place));
    this.#redraw();
  }

  // Shows [west, south, east, north], or else all the cells.
  fit(bounds) {
    const shapes = bounds ? [shapeAround(bounds)] : this.cells.shapes;
    if (!shapes.length) return;
    const box = [Infinity, Infinity, -Infinity, -Infinity];
    for (const { x, y, reachX, reachY } of shapes) {
      const across = shapes[0].x + nearest(x - shapes[0].x);
      [box[0], box[1]] = [Math.min(box[0], across - reachX), Math.min(box[1], y - reachY)];
      [box[2], box[3]] = [Math.max(box[2], across + reachX), Math.max(box[3], y + reachY)];
    }
    this.#frame(box);
  }

  // Puts a place in the middle, with so many metres across the frame if that is given.
  centre(place, metresAcross) {
    const [x, y] = pointOf(place);
    const scale = metresAcross && this.#width ? (this.#width * metresInAUnit(y)) / metresAcross : this.#view.scale;
    this.#framed = null;
    this.#move({ x, y, scale }, null);
  }

  middle() {
    return placeOf([this.#view.x, this.#view.y]);
  }

  // [west, south, east, north]. West is the greater where the view holds the antimeridian.
  bounds() {
    const [north, west] = placeOf(this.#pointAt(0, 0));
    const [south, east] = placeOf(this.#pointAt(this.#width, this.#height));
    return this.#width >= this.#view.scale ? [-180, south, 180, north] : [west, south, east, north];
  }

  #frame(box) {
    const [left, top, right, bottom] = (this.#framed = box);
    const scale = 0.92 * Math.min(this.#width / (right - left), this.#height / (bottom - top));
    this.#move({ x: (left + right) / 2, y: (top + bottom) / 2, scale: scale || this.#view.scale }, null);
  }

  #addControls() {
    const paper = { background: colour("--map-paper"), color: colour("--map-ink") };
    const corner = { position: "absolute", display: "flex", flexDirection: "column" };
    const buttons = add(this.frame, "div", { ...corner, right: "8px", bottom: "28px", gap: "6px" });
    const side = "var(--map-button, 34px)";
    const round = {
      ...paper,
      width: side,
      height: side,
      minHeight: 0,
      padding: 0,
      border: "1px solid #8888",
      borderRadius: "50%",
    };
    const { home = { title: "Show everything", go: () => this.fit() } } = this.#options;
    for (const [title, path, onclick] of [
      ["Zoom in", "M5 12h14M12 5v14", () => this.#zoom(2)],
      ["Zoom out", "M5 12h14", () => this.#zoom(0.5)],
      [home.title, "M12 2v4M12 18v4M2 12h4M18 12h4M12 6a6 6 0 1 0 0 12a6 6 0 1 0 0-12M12 11.5v1", home.go],
    ]) {
      const button = add(
        buttons,
        "button",
        { ...round, display: "grid", placeItems: "center", cursor: "pointer" },
        { type: "button", title, onclick },
      );
      button.setAttribute("aria-label", title);
      button.append(icon(path));
    }
    const small = {
      ...paper,
      font: "11px/1.5 system-ui, sans-serif",
      padding: "0 5px",
      opacity: 0.88,
      pointerEvents: "none",
    };
    const foot = add(this.frame, "div", {
      position: "absolute",
      inset: "auto 0 0",
      display: "flex",
      alignItems: "end",
      gap: "6px",
      pointerEvents: "none",
    });
    const where = add(
      foot,
      "div",
      { ...small, flex: "none", paddingTop: "2px", borderTopRightRadius: "5px" },
      { className: "map-where" },
    );
    const scale = add(
      where,
      "div",
      { boxSizing: "border-box", border: "solid", borderWidth: "0 2px 2px", paddingLeft: "4px", lineHeight: 1.2 },
      { className: "map-scale" },
    );
    const place = add(where, "div", {}, { className: "map-place" });
    if (this.#tiles)
      add(
        foot,
        "div",
        { ...small, marginLeft: "auto" },
        { className: "map-credit", textContent: this.#options.tiles.credit },
      );
    const tipStyle = {
      ...small,
      position: "absolute",
      width: "max-content",
      maxWidth: "min(18rem, 80%)",
      padding: "5px 8px",
      fontSize: "13px",
      opacity: 1,
    };
    const tip = add(
      this.frame,
      "div",
      { ...tipStyle, border: "1px solid #8888", borderRadius: "6px", whiteSpace: "pre-line", overflowWrap: "anywhere" },
      { className: "map-tip", hidden: true },
    );
    tip.setAttribute("role", "status");
    this.#parts = { where, scale, place, tip };
  }

  #listen() {
    const on = (type, listener) => this.canvas.addEventListener(type, listener, { passive: false });
    const pixelOf = (event) => [event.offsetX, event.offsetY];
    on("pointerdown", (event) => {
      if (event.button) return;
      this.canvas.setPointerCapture(event.pointerId);
      this.#travel = this.#pointers.size ? Infinity : 0;
      this.#pointers.set(event.pointerId, pixelOf(event));
    });
    on("pointermove", (event) => {
      if (this.#pointers.has(event.pointerId)) this.#drag(event.pointerId, pixelOf(event));
      else this.#point(pixelOf(event));
    });
    on("pointerup", (event) => {
      if (this.#pointers.delete(event.pointerId) && this.#travel < TAP_PIXELS) this.#ask(pixelOf(event));
    });
    on("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    on("pointerleave", () => this.#point(null));
    on("wheel", (event) => {
      event.preventDefault();
      // A pinch on a touchpad comes as small steps of the wheel with Ctrl.
      const pixels = event.deltaY * (event.deltaMode ? 30 : event.ctrlKey ? 5 : 1);
      this.#zoom(2 ** clamp(-pixels / 250, -1, 1), pixelOf(event));
    });
    on("keydown", (event) => {
      const act = this.#keys[event.key];
      if (!act || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      act();
    });
    for (const type of ["focus", "blur"]) on(type, () => this.#redraw());
  }

  #keys = {
    ArrowLeft: () => this.#pan(KEY_PIXELS, 0),
    ArrowRight: () => this.#pan(-KEY_PIXELS, 0),
    ArrowUp: () => this.#pan(0, KEY_PIXELS),
    ArrowDown: () => this.#pan(0, -KEY_PIXELS),
    "+": () => this.#zoom(2),
    "=": () => this.#zoom(2),
    "-": () => this.#zoom(0.5),
    Home: () => this.fit(),
    Enter: () => this.#ask([this.#width / 2, this.#height / 2]),
    Escape: () => this.select(null),
  };

  #drag(pointer, pixel) {
    const grip = () => {
      const [[x1, y1], [x2, y2] = [x1, y1]] = this.#pointers.values();
      return { x: (x1 + x2) / 2, y: (y1 + y2) / 2, spread: Math.hypot(x2 - x1, y2 - y1) };
    };
    const [x, y] = this.#pointers.get(pointer);
    // A thumb never taps without sliding a little.
    this.#travel = Math.max(this.#travel, Math.hypot(pixel[0] - x, pixel[1] - y));
    if (this.#travel < TAP_PIXELS) return;
    const before = grip();
    this.#pointers.set(pointer, pixel);
    const after = grip();
    this.#pan(after.x - before.x, after.y - before.y);
    if (before.spread && after.spread) this.#zoom(after.spread / before.spread, [after.x, after.y]);
  }

  #pan(right, down) {
    const { x, y, scale } = this.#view;
    this.#move({ x: x - right / scale, y: y - down / scale, scale }, "pan");
  }

  #zoom(factor, [left, top] = [this.#width / 2, this.#height / 2]) {
    const [x, y] = this.#pointAt(left, top);
    const scale = allowedScale(this.#view.scale * factor);
    this.#move({ x: x - (left - this.#width / 2) / scale, y: y - (top - this.#height / 2) / scale, scale }, "zoom");
  }

  #move({ x, y, scale }, how) {
    this.#view = { x: x - Math.floor(x), y: clamp(y, 0, 1), scale: allowedScale(scale) };
    if (how) [this.#framed, this.#pointed, this.#movedAt] = [null, null, performance.now()];
    this.#redraw();
    this.#options.onMove?.(how);
  }

  #point(pixel) {
    const place = pixel && placeOf(this.#pointAt(...pixel));
    this.#pointed = place && { place, cell: this.cells.at(place) };
    this.#redraw();
  }

  #ask(pixel) {
    const place = placeOf(this.#pointAt(...pixel));
    const cell = this.cells.at(place);
    if (this.#options.describe) this.select(cell);
    this.#options.onAsk?.(cell, place);
  }

  #pointAt(left, top) {
    const { x, y, scale } = this.#view;
    return [x + (left - this.#width / 2) / scale, y + (top - this.#height / 2) / scale];
  }

  #pixelOf(x, y) {
    const view = this.#view;
    return [this.#width / 2 + nearest(x - view.x) * view.scale, this.#height / 2 + (y - view.y) * view.scale];
  }

  #resize() {
    [this.#width, this.#height] = [this.frame.clientWidth, this.frame.clientHeight];
    this.#layer.isStale = true;
    if (this.#framed) this.#frame(this.#framed);
    else this.#move(this.#view, null);
  }

  #redraw() {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      if (this.#width && this.#height) this.#draw();
    });
  }

  #penOf(canvas) {
    const [width, height] = [this.#width, this.#height].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const pen = canvas.getContext("2d");
    pen.setTransform(width / this.#width, 0, 0, height / this.#height, 0, 0);
    pen.clearRect(0, 0, this.#width, this.#height);
    return Object.assign(pen, { lineJoin: "round", lineCap: "round" });
  }

  #draw() {
    const style = getComputedStyle(this.frame);
    const known = new Map();
    const ink = (name) => {
      if (!known.has(name))
        known.set(name, name.startsWith("--") ? style.getPropertyValue(name) || COLOURS[name] : name);
      return known.get(name);
    };
    const isMoving = performance.now() - this.#movedAt < SETTLE_MS;
    clearTimeout(this.#settling);
    if (isMoving) this.#settling = setTimeout(() => this.#redraw(), SETTLE_MS);
    const layer = this.#layer;
    if (!layer.view || ((layer.isStale || layer.view !== this.#view) && !(isMoving && layer.tookMs > FRAME_MS))) {
      const began = performance.now();
      this.#drawCells(this.#penOf(layer.canvas), ink);
      Object.assign(layer, { view: this.#view, isStale: false, tookMs: performance.now() - began });
    }
    const pen = this.#penOf(this.canvas);
    if (this.cells.arePlaces && this.#tiles) this.#tiles.draw(pen, this.#view, this.#width, this.#height, !isMoving);
    else if (this.cells.arePlaces) this.#drawGraticule(pen, ink);
    const [x, y] = this.#pixelOf(layer.view.x, layer.view.y);
    const [width, height] = [this.#width, this.#height].map((side) => (side * this.#view.scale) / layer.view.scale);
    pen.drawImage(layer.canvas, x - width / 2, y - height / 2, width, height);
    this.#drawMarks(pen, ink);
    this.#writeWhere();
    this.#writeTip();
  }

  // `inset` is in pixels, and leaves a gap between neighbours at less cost than a second stroke.
  #trace(pen, shape, inset = 0) {
    const [x, y] = this.#pixelOf(shape.x, shape.y);
    const scale = this.#view.scale - inset / shape.reachX;
    pen.beginPath();
    for (let at = 0; at < shape.corners.length; at += 2)
      pen.lineTo(x + shape.corners[at] * scale, y + shape.corners[at + 1] * scale);
    pen.closePath();
  }

  #drawCells(pen, ink) {
    const { fill = () => "#8884", edge, ring, label } = this.#look;
    const { scale } = this.#view;
    const inView = [];
    this.cells.shapes.forEach((shape, cell) => {
      const [x, y] = this.#pixelOf(shape.x, shape.y);
      const [reachX, reachY] = [shape.reachX * scale, shape.reachY * scale];
      if (x > -reachX && x < this.#width + reachX && y > -reachY && y < this.#height + reachY)
        inView.push({ shape, cell, x, y, reachX, reachY });
    });
    pen.globalAlpha = this.#tiles && this.cells.arePlaces ? 0.52 : 1;
    let last;
    for (const { shape, cell, x, y, reachX, reachY } of inView) {
      const name = fill(cell);
      if (!name) continue;
      if (name !== last) pen.fillStyle = ink((last = name));
      if (reachX < 2.5) {
        // Too small to have a shape, but never too small to be seen.
        const [width, height] = [Math.max(2 * reachX, 1.5), Math.max(2 * reachY, 1.5)];
        pen.fillRect(x - width / 2, y - height / 2, width, height);
      } else {
        this.#trace(pen, shape, Math.min(reachX / 14, 1));
        pen.fill();
      }
    }
    Object.assign(pen, { globalAlpha: 1, textAlign: "center", textBaseline: "middle" });
    for (const { shape, cell, x, y, reachX } of edge || ring || label ? inView : []) {
      const edgeColour = edge?.(cell);
      if (edgeColour) {
        Object.assign(pen, { strokeStyle: ink(edgeColour), lineWidth: clamp(reachX / 7, 1.5, 4) });
        this.#trace(pen, shape, reachX > 6 ? pen.lineWidth / 2 + 0.5 : 0);
        pen.stroke();
      }
      if (ring?.(cell)) this.#dot(pen, [x, y], clamp(reachX * 0.6, 1, 7), ink("--map-paper"), ink("--map-ink"), 1);
      else if (label && reachX > 17) this.#label(pen, label(cell), x, y, reachX, ink);
    }
  }

  #label(pen, text, x, y, reach, ink) {
    if (!text) return;
    pen.font = `700 ${Math.round(clamp(reach * 0.5, 11, 18))}px system-ui, sans-serif`;
    if (pen.measureText(text).width > 1.8 * reach) return;
    Object.assign(pen, { strokeStyle: ink("--map-paper"), fillStyle: ink("--map-ink"), lineWidth: 3 });
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }

  #dot(pen, pixel, radius, fillStyle, strokeStyle, lineWidth) {
    Object.assign(pen, { fillStyle, strokeStyle, lineWidth });
    pen.beginPath();
    pen.arc(...pixel, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }

  // With no streets, lines of latitude and longitude say where the view is, and show that it moves.
  #drawGraticule(pen, ink) {
    const [north, west] = placeOf(this.#pointAt(0, 0));
    const [south] = placeOf(this.#pointAt(0, this.#height));
    const step = Math.min(roundStep((260 * 360) / this.#view.scale), 30);
    const digits = Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
    const line = (text, x, y, width, height) => {
      pen.globalAlpha = 0.1;
      pen.fillRect(x, y, width, height);
      pen.globalAlpha = 0.65;
      // Beneath cells, specks of it would show through the gaps.
      if (this.cells.at(placeOf(this.#pointAt(x + 30, y + 8))) === null) pen.fillText(text, x + 4, y + 12);
    };
    Object.assign(pen, { fillStyle: ink("--map-ink"), font: "10px system-ui, sans-serif" });
    for (let count = Math.ceil(west / step); ; count++) {
      const x = ((count * step - west) / 360) * this.#view.scale;
      if (x > this.#width) break;
      line(degrees(nearest((count * step) / 360) * 360, "EW", digits), x, 0, 1, this.#height);
    }
    for (let count = Math.ceil(south / step); count * step < north; count++) {
      const [, y] = this.#pixelOf(...pointOf([count * step, 0]));
      if (y > 16) line(degrees(count * step, "NS", digits), 0, y, this.#width, 1);
    }
    pen.globalAlpha = 1;
  }

  #drawMarks(pen, ink) {
    const stroke = (...strokes) => {
      for (const [name, lineWidth] of strokes) Object.assign(pen, { strokeStyle: ink(name), lineWidth }).stroke();
    };
    pen.beginPath();
    this.#trail.forEach(
      (point, at) => point && pen[this.#trail[at - 1] ? "lineTo" : "moveTo"](...this.#pixelOf(...point)),
    );
    stroke(["--map-paper", 7], ["--map-accent", 4]);
    for (const cell of new Set([this.#asked, this.#options.describe ? this.#pointed?.cell : null])) {
      if (!this.cells.shapes[cell]) continue;
      this.#trace(pen, this.cells.shapes[cell]);
      stroke(["--map-paper", 4], ["--map-ink", 2]);
    }
    if (this.#position) {
      const { point, accuracyMetres } = this.#position;
      const pixel = this.#pixelOf(...point);
      pen.globalAlpha = 0.18;
      this.#dot(
        pen,
        pixel,
        (accuracyMetres / metresInAUnit(point[1])) * this.#view.scale,
        ink("--map-accent"),
        ink("--map-accent"),
        1,
      );
      pen.globalAlpha = 1;
      this.#dot(pen, pixel, 9, ink("--map-accent"), "#fff", 3.5);
    }
    if (this.canvas.matches(":focus-visible")) {
      const [x, y] = [this.#width / 2, this.#height / 2];
      pen.beginPath();
      pen.rect(x - 9, y, 18, 0);
      pen.rect(x, y - 9, 0, 18);
      stroke(["--map-paper", 4], ["--map-ink", 1.5]);
    }
  }

  #writeWhere() {
    const { where, scale, place } = this.#parts;
    where.hidden = !this.cells.arePlaces;
    const metresAPixel = metresInAUnit(this.#view.y) / this.#view.scale;
    const metres = roundStep(110 * metresAPixel);
    scale.style.width = `${metres / metresAPixel}px`;
    scale.textContent = metres < 1000 ? `${Number(metres.toPrecision(1))} m` : `${metres / 1000} km`;
    place.textContent = coordinates(this.#pointed?.place ?? this.middle());
  }

  #writeTip() {
    const { tip } = this.#parts;
    const cell = this.#pointed?.cell ?? this.#asked;
    const shape = this.cells.shapes[cell];
    const [x, y] = shape ? this.#pixelOf(shape.x, shape.y) : [-1, -1];
    const text = x >= 0 && x <= this.#width && y >= 0 && y <= this.#height && this.#options.describe?.(cell);
    tip.hidden = !text;
    if (!text) return;
    if (tip.textContent !== text) tip.textContent = text;
    const gap = Math.min(shape.reachY * this.#view.scale, 40) + 6;
    const top = y - gap - tip.offsetHeight;
    tip.style.left = `${clamp(x - tip.offsetWidth / 2, 4, this.#width - tip.offsetWidth - 4)}px`;
    tip.style.top = `${top < 4 ? Math.min(y + gap, this.#height - tip.offsetHeight - 4) : top}px`;
  }
}

const allowedScale = (scale) => clamp(scale, TILE_PIXELS * 2 ** ZOOM_MIN, TILE_PIXELS * 2 ** ZOOM_MAX);
const metresInAUnit = (y) => EQUATOR_METRES / Math.cosh((0.5 - y) * 2 * Math.PI);

function shapeAround([west, south, east, north]) {
  const [[left, top], [right, bottom]] = [pointOf([north, west]), pointOf([south, east < west ? east + 360 : east])];
  return { x: (left + right) / 2, y: (top + bottom) / 2, reachX: (right - left) / 2, reachY: (bottom - top) / 2 };
}
