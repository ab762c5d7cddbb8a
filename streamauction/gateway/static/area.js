// The cells of one campaign that the phone has seen, with their latest prices.
import { Cells } from "./map.js";
import { keepArea, keptArea } from "./storage.js";

const CELLS_KEPT = 20_000;
const BOXES_KEPT = 30;
const KEEP_EVERY_MS = 60_000;
const METRES_A_DEGREE = 111_195;

const eastOf = (west, longitude) => (((longitude - west) % 360) + 360) % 360;
const wrapped = (longitude) => eastOf(-180, longitude) - 180;

export function isInside([west, south, east, north], [latitude, longitude]) {
  return (
    latitude >= south && latitude <= north && (east - west >= 360 || eastOf(west, longitude) <= eastOf(west, east))
  );
}

export function overlaps(one, other) {
  const startsIn = (box, [west]) => isInside(box, [box[1], west]);
  return one[1] <= other[3] && other[1] <= one[3] && (startsIn(one, other) || startsIn(other, one));
}

export function boxAround([latitude, longitude], metres) {
  const up = metres / METRES_A_DEGREE;
  const across = Math.min(up / Math.cos((latitude * Math.PI) / 180), 179);
  return [
    wrapped(longitude - across),
    Math.max(latitude - up, -90),
    wrapped(longitude + across),
    Math.min(latitude + up, 90),
  ];
}

// In metres, to the east and to the north. It is good for the distances within a city.
export function stepBetween([fromLatitude, fromLongitude], [latitude, longitude]) {
  const squeeze = Math.cos((latitude * Math.PI) / 180);
  return [wrapped(longitude - fromLongitude) * squeeze * METRES_A_DEGREE, (latitude - fromLatitude) * METRES_A_DEGREE];
}

// A cell across the antimeridian comes cut in two. Its corners, in order around its middle, join it.
function outlineOf({ type, coordinates }) {
  const corners = (type === "Polygon" ? [coordinates] : coordinates)
    .flatMap(([ring]) => ring.slice(1))
    .map(([longitude, latitude]) => [latitude, longitude]);
  if (type === "Polygon") return corners;
  const steps = corners.map((corner) => stepBetween(corners[0], corner));
  const [east, north] = [0, 1].map((axis) => steps.reduce((sum, step) => sum + step[axis], 0) / steps.length);
  const bearings = new Map(
    corners.map((corner, at) => [corner, Math.atan2(steps[at][1] - north, steps[at][0] - east)]),
  );
  return corners.sort((one, other) => bearings.get(one) - bearings.get(other));
}

export class Area {
  // Each is {id, outline, price}, where the price is a number or null. `cells` has the same order.
  list = [];
  cells = new Cells([]);
  // "public", "secret" or "unavailable", as the gateway last said.
  prices = null;
  isTruncated = false;
  lastCount = 0;
  // Counts the changes, so that the map is painted again only after one.
  version = 0;
  #byId = new Map();
  // Within these, every cell is known.
  #boxes = [];
  #keptAt = -Infinity;

  constructor(link, terms, onChange) {
    Object.assign(this, { link, campaign: terms.campaign, onChange });
    this.cellMetres = (2 * 1_281_256) / Math.sqrt(7) ** terms.resolution;
    this.ready = keptArea(this.campaign).then((kept) => {
      if (!kept) return;
      [this.#byId, this.#boxes, this.prices] = [kept.byId, kept.boxes, kept.prices];
      this.#index();
      this.version++;
      onChange();
    });
  }

  at(place) {
    return this.list[this.cells.at(place)] ?? null;
  }

  named(id) {
    return this.#byId.get(id) ?? null;
  }

  isKnown(place) {
    return this.#boxes.some((box) => isInside(box, place));
  }

  // The cell nearest to a place among those that pass a test, with the step to it.
  nearest(place, passes) {
    let best = null;
    this.list.forEach((cell, number) => {
      if (!passes(cell)) return;
      const step = stepBetween(place, this.cells.middleOf(number));
      if (!best || Math.hypot(...step) < Math.hypot(...best.step)) best = { cell, step };
    });
    return best;
  }

  // Says whether it worked. If not, what was known stays.
  async fetch(box) {
    await this.ready;
    const route = `v1/campaigns/${encodeURIComponent(this.campaign)}/cells?bbox=${box.map((side) => side.toFixed(6))}`;
    const view = await this.link.call("GET", route).catch(() => null);
    if (!view) return false;
    let hasChanged = false;
    const sent = new Set(view.features.map(({ id }) => id));
    if (!view.truncated) {
      this.#boxes = [box, ...this.#boxes.filter((other) => `${other}` !== `${box}`)].slice(0, BOXES_KEPT);
      for (const { id, outline } of this.list) {
        const isRetired = !sent.has(id) && outline.every((corner) => isInside(box, corner));
        if (isRetired) hasChanged = this.#byId.delete(id);
      }
    }
    for (const { id, geometry, properties } of view.features) {
      hasChanged ||= !this.#byId.has(id);
      const cell = this.#byId.get(id) ?? { id, outline: outlineOf(geometry), price: null };
      if (view.prices !== "unavailable") cell.price = properties.price === null ? null : Number(properties.price);
      // The map's order is that of the last sight, so those seen longest ago are dropped first.
      this.#byId.delete(id);
      this.#byId.set(id, cell);
    }
    for (const id of this.#byId.keys()) {
      if (this.#byId.size <= CELLS_KEPT) break;
      this.#byId.delete(id);
      this.#boxes = [];
    }
    [this.prices, this.isTruncated, this.lastCount] = [view.prices, view.truncated, sent.size];
    if (hasChanged) this.#index();
    if (hasChanged || performance.now() - this.#keptAt > KEEP_EVERY_MS) {
      this.#keptAt = performance.now();
      keepArea(this.campaign, { byId: this.#byId, boxes: this.#boxes, prices: this.prices });
    }
    this.version++;
    this.onChange();
    return true;
  }

  #index() {
    this.list = [...this.#byId.values()];
    this.cells = new Cells(this.list.map(({ outline }) => outline));
  }
}
