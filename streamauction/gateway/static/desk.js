// The demo's stand-ins for a phone's sensors. The page loads them only where the gateway says so.
import { stepBetween } from "./area.js";
import { notes } from "./storage.js";

const STEP_MS = 100;

export class Walker {
  isDenied = false;
  #goal = null;

  constructor({ bbox: [west, south, east, north], readings }, onChange) {
    const place = notes.deskPlace ?? [(south + north) / 2, (west + east) / 2];
    this.last = this.fix = { place, accuracy: 5 };
    // Well under the top speed, as the gateway checks these readings like any others.
    const stride = (0.7 * readings.top_speed * STEP_MS) / 3600;
    setInterval(() => {
      if (!this.#goal) return;
      const from = this.fix.place;
      const part = Math.min(stride / Math.hypot(...stepBetween(from, this.#goal)), 1);
      notes.deskPlace = this.fix.place = from.map((degrees, axis) => degrees + part * (this.#goal[axis] - degrees));
      if (part === 1) this.#goal = null;
      onChange();
    }, STEP_MS);
  }

  walkTo(place) {
    this.#goal = place;
  }

  async start() {}

  stop() {}
}

// Made-up levels: loud along a few straight roads, and never twice the same.
export class MadeUpSound {
  isLive = true;
  isProcessed = false;

  constructor(walker) {
    this.walker = walker;
  }

  level() {
    const [latitude, longitude] = this.walker.fix.place;
    return 52 + 20 * Math.max(Math.sin(latitude * 420) ** 8, Math.sin(longitude * 310) ** 8) + 5 * Math.random();
  }

  async start() {}

  stop() {}
}
