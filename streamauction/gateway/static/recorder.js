// Decides each second whether to measure, and says why. It never measures what cannot be sold.
import { isInside } from "./area.js";
import { ScreenLock } from "./sensors.js";
import { notes } from "./storage.js";
import { amountText, counted, moment, priceText, wayText } from "./words.js";

// After a longer absence, opening the page must not start the microphone by itself.
const RESUME_WITHIN_MS = 600_000;
// These two are the gateway's: one visit sells a cell once, and a vaguer position is refused.
const VISIT_GAP_MS = 600_000;
const ACCURACY_MAX_M = 150;
// A phone that stays in one cell slows down once it has sent plenty.
const PLENTY = 60;
const SLOW_MS = 10_000;
const NEWS_MS = 20_000;
const TRAIL_POINTS = 3600;
export const STOPS_A_RIDE = ["daily_bids", "shared_limit", "capped", "refused"];

const stop = (headline, detail) => ({ tone: "stop", headline, detail });
const rest = (headline, detail) => ({ tone: "rest", headline, detail });

export class Recorder {
  level = null;
  trail = [];
  #screen = new ScreenLock();
  #visits = new Map();
  #microphoneError = null;
  #isStarting = false;
  #returnedAt = -Infinity;

  // `page` gives the link, the chosen campaign's terms and area, its planned trip, and the sensors.
  constructor(page) {
    this.page = page;
    document.addEventListener("visibilitychange", () => {
      if (!this.mode) return;
      if (document.hidden) return this.#letGo();
      this.#returnedAt = performance.now();
      this.resume();
    });
  }

  // "ride", "trip" or null.
  get mode() {
    return notes.recording?.mode ?? null;
  }

  get needsSound() {
    return this.page.terms.readings.quantity === "noise";
  }

  get needsATap() {
    return !this.#isStarting && (this.page.locator.isDenied || (this.needsSound && !this.page.microphone.isLive));
  }

  // What a person should know about the sensors, though it stops nothing now.
  get cautions() {
    return [
      performance.now() - this.#returnedAt < NEWS_MS && "Nothing was measured while the page was off the screen.",
      this.#screen.hasFailed && "Do not let the screen turn off, as that stops the measuring.",
      this.needsSound && this.page.microphone.isProcessed && "This phone evens out sound, so its levels are rough.",
    ];
  }

  // Why the gateway has just refused readings, if it has.
  get refusal() {
    const { link } = this.page;
    return link.now() - link.refusal?.at < NEWS_MS ? link.refusal.words : null;
  }

  async resume() {
    const { campaign, mode, at, visits } = notes.recording ?? {};
    if (campaign !== this.page.terms?.campaign || !(Date.now() - at < RESUME_WITHIN_MS)) return this.stop();
    this.#visits = new Map(visits);
    if (!document.hidden) await this.start(mode);
  }

  // Asks for the sensors, and gives what is wrong with them, if anything.
  async prepare() {
    const { locator, microphone } = this.page;
    [this.#microphoneError, this.#isStarting] = [null, true];
    const listening = this.needsSound && microphone.start().catch((error) => (this.#microphoneError = error));
    await Promise.all([listening, locator.fix || locator.start()]);
    this.#isStarting = false;
    return this.#refusedSensor();
  }

  async start(mode) {
    if (this.mode !== mode) this.#visits.clear();
    this.#note(mode);
    this.#screen.hold();
    this.page.locator.start();
    if (this.needsATap) await this.prepare();
  }

  stop() {
    notes.recording = null;
    this.#letGo();
  }

  // Whether the phone has taken enough readings there, though the gateway may not yet have them.
  hasMeasured(id) {
    return this.#visits.get(id)?.count >= this.page.terms.readings.per_task;
  }

  // The cells that a ride has offered so lately that they cannot be sold again.
  offered() {
    const { link, terms } = this.page;
    const isRecent = (trip) =>
      trip.campaign === terms.campaign && trip.kind === "ride" && link.now() - Date.parse(trip.time) < VISIT_GAP_MS;
    return new Map(
      link.me.trips
        .filter(isRecent)
        .reverse()
        .flatMap((trip) => trip.cells.map((id) => [id, trip])),
    );
  }

  pays({ price }) {
    return price === null || (price > 0 && price >= Number(this.page.link.ask));
  }

  tick() {
    if (!this.mode || !this.page.terms) return;
    const { link, terms, locator, microphone } = this.page;
    this.level = this.needsSound ? microphone.level() : null;
    const now = link.now();
    for (const [id, { at }] of this.#visits)
      if (this.mode === "ride" && now - at > VISIT_GAP_MS) this.#visits.delete(id);
    const { measures, cell } = this.status();
    const visit = this.#visits.get(cell?.id) ?? { count: 0, at: 0 };
    if (!measures) this.#breakTrail();
    else if (visit.count < PLENTY + terms.readings.per_task || now - visit.at >= SLOW_MS) {
      const { place, accuracy } = locator.fix;
      const [lat, lon] = place.map((degrees) => Number(degrees.toFixed(6)));
      const value = this.needsSound ? Number(this.level.toFixed(2)) : undefined;
      link.outbox.add(terms.campaign, {
        time: new Date(now).toISOString(),
        lat,
        lon,
        value,
        accuracy: Math.round(accuracy),
      });
      if (cell) this.#visits.set(cell.id, { count: visit.count + 1, at: now });
      this.trail = [...this.trail.slice(-TRAIL_POINTS), place];
    }
    this.#note(this.mode);
  }

  // {tone, headline, detail}, with `measures` and the `cell` where a reading is to be taken.
  status() {
    const { link, area, locator } = this.page;
    const trouble = this.#trouble();
    if (trouble) return trouble;
    const { place } = locator.fix;
    const status = this.mode === "trip" ? this.#onTrip(place, area.at(place)) : this.#onRide(place, area.at(place));
    if (!status.measures) return status;
    // It goes on measuring through these, as only new readings can show that they have passed.
    if (link.outbox.isBroken)
      return {
        ...status,
        ...stop("Not earning", "This browser will not store readings. Free some space, or leave private browsing."),
      };
    const notice = this.mode === "ride" && this.page.notice(STOPS_A_RIDE);
    const words = this.refusal ?? notice?.message;
    return words ? { ...status, ...stop("Not earning", words) } : status;
  }

  #refusedSensor() {
    if (this.page.locator.isDenied)
      return stop("Location is blocked", "Allow it for this site in the browser's settings, then try again.");
    if (this.#microphoneError?.name === "NotAllowedError")
      return stop("The microphone is blocked", "Allow it for this site in the browser's settings, then try again.");
    return this.#microphoneError && stop("No microphone", "There is none, or another app is using it.");
  }

  #trouble() {
    const { link, locator } = this.page;
    const refused = this.#refusedSensor();
    if (refused) return refused;
    if (this.needsATap) return stop("Not earning", "The microphone has stopped. Tap Try again.");
    if (link.outbox.isFull)
      return stop("Not earning", "The phone can keep no more readings. Find a signal to send them.");
    if (!locator.fix) return rest("Finding where you are", "Nothing is earned until then. Open sky helps.");
    if (locator.fix.accuracy > ACCURACY_MAX_M)
      return rest(
        "Your position is too vague",
        `It is known to ${Math.round(locator.fix.accuracy)} m. Allow precise location, or try under open sky.`,
      );
    if (this.needsSound && this.level === null)
      return rest("Listening", "Nothing is earned until the microphone hears something.");
    return null;
  }

  #onRide(place, cell) {
    const { link, terms, area } = this.page;
    const money = (price) => `${priceText(price, terms.decimals)} ${terms.currency}`;
    const offered = this.offered();
    const onward = () => {
      const next = area.nearest(
        place,
        (other) => other !== cell && this.pays(other) && !offered.has(other.id) && !this.hasMeasured(other.id),
      );
      if (!next) return "No cell nearby pays now.";
      return next.cell.price === null
        ? `The next cell is ${wayText(next.step)}.`
        : `Next: ${money(next.cell.price)}, ${wayText(next.step)}.`;
    };
    const go = (headline, detail) => ({ tone: "go", headline, detail, measures: true, cell });
    const closed = this.page.whyClosed();
    if (closed) return rest("Not earning", closed);
    if (!cell && !area.isKnown(place) && isInside(terms.bbox, place)) {
      if (link.state === "online")
        return rest("Looking up this place", "Its price is shown before anything is measured.");
      return go("Measuring, price unknown", "This part of the map has not loaded. Nothing is sold under your ask.");
    }
    if (!cell) return rest("Resting: outside the area", onward());
    if (offered.has(cell.id))
      return rest(offered.get(cell.id).state === "paid" ? "This cell is sold" : "This cell has been offered", onward());
    if (cell.price === 0) return rest("Resting: this cell pays nothing now", onward());
    if (!this.pays(cell))
      return rest(
        "Resting: under your ask",
        `This cell pays ${money(cell.price)}, and you ask ${amountText(link.ask, terms.decimals)}. ${onward()}`,
      );
    const headline = cell.price === null ? "Measuring, price unknown" : `Measuring for ${money(cell.price)}`;
    if (this.hasMeasured(cell.id)) return go(headline, `This cell is done. ${onward()}`);
    return go(
      headline,
      cell.price === null ? "Nothing is sold under your ask." : "The price is an estimate until it is sold.",
    );
  }

  #onTrip(place, cell) {
    const { area, trip, link } = this.page;
    if (!trip) return rest("The trip has ended", "");
    if (link.now() > Date.parse(trip.deliver_by))
      return stop("Time is up", `The trip was due by ${moment(trip.deliver_by)}.`);
    const left = new Set(trip.cells.filter((id) => !trip.cells_done.includes(id) && !this.hasMeasured(id)));
    const next = area.nearest(place, (other) => left.has(other.id));
    const onward = next ? `The next is ${wayText(next.step)}.` : "";
    if (!trip.cells.includes(cell?.id)) {
      return left.size
        ? rest("Go to a yellow cell", `Only your trip's cells are measured. ${onward}`)
        : rest("Every cell is measured", "The readings are being sent and checked.");
    }
    const detail = left.has(cell.id) ? "Stay in this cell for a moment." : `This cell is done. ${onward}`;
    return {
      tone: "go",
      headline: left.size ? `Measuring: ${counted(left.size, "cell")} to go` : "Every cell is measured",
      detail,
      measures: true,
      cell,
    };
  }

  #letGo() {
    this.level = null;
    this.page.microphone.stop();
    this.#screen.release();
    this.#breakTrail();
  }

  #note(mode) {
    notes.recording = { campaign: this.page.terms.campaign, mode, at: Date.now(), visits: [...this.#visits] };
  }

  #breakTrail() {
    if (this.trail.at(-1)) this.trail = [...this.trail, null];
  }
}
