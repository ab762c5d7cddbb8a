// The phone page: joins the map, the sensors and the gateway, and shows what can be done next.
import { confirmed, consents, writeAccount } from "./account.js";
import { Area, boxAround, isInside, overlaps, stepBetween } from "./area.js";
import { Link, Refused } from "./link.js";
import { CellMap, roundStep } from "./map.js";
import { doorOf, panelOf } from "./panels.js";
import { Recorder } from "./recorder.js";
import { Locator, Microphone } from "./sensors.js";
import { forgetEverything, notes, onTokenChanged } from "./storage.js";
import {
  amountText,
  byId,
  counted,
  earnedText,
  lengthText,
  moment,
  priceText,
  secondsOf,
  typedAmount,
  write,
} from "./words.js";

const TICK_MS = 1000;
const SYNC_MS = { waiting: 2500, measuring: 5000, idle: 20_000 };
// People pay for their data, so a wide view is fetched less often.
const PRICES_MS = { least: 15_000, most: 120_000, aCell: 60 };
const SETTLE_MS = 400;
// In cells: how much the map shows around a person, and how much is fetched against a lost signal.
const SHOWN_CELLS = 5;
const SPARE_CELLS = 12;

class Page {
  area = null;
  locator = new Locator(() => this.#located());
  microphone = new Microphone();
  recorder = new Recorder(this);
  map = null;
  // Whether the map follows the person: false, "always", or only "inside" the area.
  #follows = false;
  // Whether it has yet zoomed in on them.
  #hasZoomedIn = false;
  isBidding = false;
  // What the latest action led to. It stands in for the status until the next one.
  #outcome = null;
  #followedTrip = null;
  // While a bid's fate is unknown, the times of the trips from before it.
  #beforeBid = null;
  #earned = null;
  #spareAround = null;
  #fetchedAt = -Infinity;
  #painted = null;
  #actions = {};
  #timers = {};

  constructor(link) {
    this.link = link;
  }

  get terms() {
    return this.link.campaigns.find(({ campaign }) => campaign === this.area?.campaign) ?? null;
  }

  // The planned trip that is not yet over.
  get trip() {
    return this.link.unfinished(this.area?.campaign).find(({ kind }) => kind === "plan") ?? null;
  }

  notice(codes) {
    return this.link.me.notices.find(({ campaign, code }) => campaign === this.area.campaign && codes.includes(code));
  }

  whyClosed() {
    const { open, paused, opens_at: opensAt } = this.terms;
    if (!open) return "This campaign has closed.";
    if (paused) return "The organiser has paused this campaign.";
    return Date.parse(opensAt) > this.link.now() ? `This campaign opens at ${moment(opensAt)}.` : null;
  }

  // The cells that are picked, and the bid if the person has named one.
  get plan() {
    return notes.plan?.campaign === this.area.campaign
      ? notes.plan
      : { campaign: this.area.campaign, cells: [], bid: null };
  }

  get tab() {
    if (this.trip || !this.terms.can_ride) return "plan";
    return this.recorder.mode === "ride" || !this.terms.can_plan ? "ride" : (notes.tab ?? "ride");
  }

  get isPicking() {
    return this.tab === "plan" && this.terms.can_plan && !this.trip && !this.isBidding && !this.whyNoBid();
  }

  get bid() {
    const { cells, bid } = this.plan;
    const unit = 10 ** this.terms.decimals;
    return (
      bid ??
      (Math.max(Math.ceil(Number(this.link.ask) * cells.length * unit - 1e-6), 0) / unit).toFixed(this.terms.decimals)
    );
  }

  // Whether the page itself can take this campaign's readings.
  get canMeasure() {
    return [undefined, null, "noise"].includes(this.terms.readings.quantity);
  }

  async run() {
    // What the phone remembers is shown at once, as the gateway may be slow or out of reach.
    const first = this.link.sync();
    if (!this.#isKnown()) await first;
    for (let waitMs = 1000; !this.#isKnown(); waitMs = Math.min(2 * waitMs, SYNC_MS.idle)) {
      this.#show();
      if (this.link.state === "refused") return;
      await new Promise((resolve) => setTimeout(resolve, waitMs));
      await this.link.sync();
    }
    if (this.link.settings.desk) {
      const { Walker, MadeUpSound } = await import("./desk.js");
      this.locator = new Walker(this.link.campaigns[0], () => this.#located());
      this.microphone = new MadeUpSound(this.locator);
    }
    [byId("door").hidden, document.querySelector("main").hidden] = [true, false];
    this.map = new CellMap(byId("map"), {
      tiles: this.link.settings.tiles,
      home: { title: "Show where I am", go: () => this.#locate(true) },
      onAsk: (cell, place) => this.#tapped(this.area.list[cell], place),
      onMove: (how) => this.#moved(how),
    });
    this.#listen();
    this.#choose(notes.campaign);
    this.recorder.resume();
    this.#every(
      "tick",
      () => TICK_MS,
      () => this.recorder.tick(),
    );
    first.then(() =>
      this.#every(
        "sync",
        () => this.#syncDelayMs(),
        () => this.link.sync(),
      ),
    );
    this.#every(
      "prices",
      () => Math.min(Math.max(PRICES_MS.least, PRICES_MS.aCell * this.area.lastCount), PRICES_MS.most),
      () => this.#fetchCells(),
    );
    this.#soon("prices");
    if (await this.#agreed()) this.#locate(false);
  }

  #isKnown() {
    return Boolean(this.link.me && this.link.settings && this.link.campaigns.length);
  }

  #syncDelayMs() {
    const { link, area } = this;
    if (link.state !== "online" || link.unfinished(area.campaign).some(({ state }) => state !== "open"))
      return SYNC_MS.waiting;
    return this.recorder.mode || link.outbox.count || this.trip ? SYNC_MS.measuring : SYNC_MS.idle;
  }

  // Repeats a job, which `#soon` can bring forward. A hidden page only sends what it still holds.
  #every(name, delayMs, job) {
    const timer = (this.#timers[name] = {});
    timer.run = async () => {
      timer.id = null;
      try {
        const isWanted = !document.hidden || (name === "sync" && this.link.outbox.count > 0);
        if (isWanted && this.link.state !== "refused") await job();
        this.#show();
      } finally {
        if (!timer.id) this.#soon(name, delayMs());
      }
    };
    this.#soon(name, delayMs());
  }

  #soon(name, delayMs = 0) {
    const timer = this.#timers[name];
    if (!timer) return;
    clearTimeout(timer.id);
    timer.id = setTimeout(timer.run, delayMs);
  }

  #listen() {
    const on = (id, type, act) =>
      byId(id).addEventListener(type, async () => {
        this.#outcome = null;
        const acting = act();
        this.#show();
        await acting;
        this.#show();
      });
    for (const id of ["first", "second"]) on(id, "click", () => this.#actions[id]?.());
    for (const tab of ["ride", "plan"]) on(`to-${tab}`, "click", () => (notes.tab = tab));
    on("to-account", "click", () => {
      byId("account").showModal();
      this.#soon("sync");
    });
    on("campaigns", "change", async () => {
      this.#choose(byId("campaigns").value);
      if (await this.#agreed()) this.#locate(false);
    });
    on("show-consent", "click", () => this.#askConsent());
    on("sign-out", "click", () => this.#signOut());
    const setters = {
      ask: (ask) => {
        this.link.setAsk(ask);
        this.#soon("sync", SETTLE_MS);
      },
      bid: (bid) => (notes.plan = { ...this.plan, bid }),
    };
    for (const [id, set] of Object.entries(setters)) {
      byId(id).addEventListener("focus", () => byId(id).select());
      on(id, "change", () => {
        const amount = typedAmount(byId(id).value, this.terms.decimals);
        if (amount !== null) set(amount);
        else
          this.#outcome = {
            tone: "stop",
            headline: "That is not an amount",
            detail: `Write it like ${priceText(1.5, this.terms.decimals)}. It has not been changed.`,
          };
        byId(id).blur();
      });
      for (const [way, sign] of [
        ["less", -1],
        ["more", 1],
      ])
        on(`${id}-${way}`, "click", () => set(this.#stepped(id, sign)));
    }
    const catchUp = () => ["sync", "prices"].forEach((name) => this.#soon(name));
    addEventListener("online", catchUp);
    addEventListener("offline", catchUp);
    document.addEventListener("visibilitychange", catchUp);
  }

  // A step is a round tenth or so of the best price, so a few taps cross the whole range.
  #stepped(id, sign) {
    const { decimals } = this.terms;
    const coin = 10 ** -decimals;
    const amount = Number(id === "ask" ? this.link.ask : this.bid);
    const best = this.#bestPrice() * (id === "ask" ? 1 : this.plan.cells.length);
    const step = Math.max(best ? roundStep(best / 6) : roundStep(Math.max(amount / 4, 10 * coin)), coin);
    const steps = sign > 0 ? Math.floor(amount / step + 1e-6) + 1 : Math.ceil(amount / step - 1e-6) - 1;
    return (Math.max(steps, 0) * step).toFixed(decimals);
  }

  #bestPrice() {
    return this.area.list.reduce((best, { price }) => Math.max(best, price ?? 0), 0);
  }

  #choose(name) {
    const { campaigns } = this.link;
    const terms =
      campaigns.find(({ campaign }) => campaign === name) ?? campaigns.find((other) => other.can_ride) ?? campaigns[0];
    notes.campaign = terms.campaign;
    this.recorder.trail = [];
    this.area = new Area(this.link, terms, () => this.#show());
    this.#spareAround = this.#followedTrip = this.#beforeBid = null;
    this.#hasZoomedIn = this.#follows = false;
    this.map.fit(terms.bbox);
    this.#show();
  }

  get #consentKey() {
    return JSON.stringify([this.terms.campaign, this.terms.readings.quantity]);
  }

  get #hasAgreed() {
    return Boolean(notes.agreed?.includes(this.#consentKey));
  }

  async #agreed() {
    return this.#hasAgreed || this.#askConsent();
  }

  async #askConsent() {
    const key = this.#consentKey;
    const agrees = await consents(this.link, this.terms);
    notes.agreed = [...(notes.agreed ?? []).filter((other) => other !== key), ...(agrees ? [key] : [])];
    if (!agrees) [this.recorder, this.locator].forEach((part) => part.stop());
    return agrees;
  }

  // Unless the person insists, the map stays on the area while they are far from it.
  async #locate(insists) {
    if (insists && !(await this.#agreed())) return;
    [this.#follows, this.#hasZoomedIn] = [insists ? "always" : "inside", false];
    this.locator.start();
    this.#located();
  }

  #located() {
    const { last } = this.locator;
    if (!last || !this.map || !this.terms) return;
    this.map.setPosition(last.place, last.accuracy);
    if (this.#needsSpare(last.place) && performance.now() - this.#fetchedAt > SYNC_MS.measuring) this.#soon("prices");
    if (this.#follows === "always" || (this.#follows && isInside(this.terms.bbox, last.place))) {
      const [west, south, east, north] = this.map.bounds();
      const room = Math.min(...stepBetween([south, west], [north, east]).map(Math.abs));
      // The map stays still under a thumb until the person nears its edge.
      if (!this.#hasZoomedIn)
        this.map.centre(last.place, SHOWN_CELLS * this.area.cellMetres * Math.max(1, byId("map").clientWidth / 500));
      else if (!isInside(boxAround(this.map.middle(), room / 4), last.place)) this.map.centre(last.place);
      this.#hasZoomedIn = true;
    }
  }

  #moved(how) {
    if (how === "pan") this.#follows = false;
    this.#soon("prices", SETTLE_MS);
  }

  // The gateway is not asked about a place far from the campaign, as that would tell where it is.
  #needsSpare(place) {
    const reach = SPARE_CELLS * this.area.cellMetres;
    const hasMoved = !this.#spareAround || Math.hypot(...stepBetween(this.#spareAround, place)) > reach / 3;
    return hasMoved && overlaps(boxAround(place, reach), this.terms.bbox);
  }

  async #fetchCells() {
    const { area, terms } = this;
    if (!terms) return;
    const place = this.locator.last?.place;
    const view = this.map.bounds();
    this.#fetchedAt = performance.now();
    if (place && this.#needsSpare(place)) {
      if (await area.fetch(boxAround(place, SPARE_CELLS * area.cellMetres))) this.#spareAround = place;
    } else if (
      place &&
      this.recorder.mode &&
      isInside(terms.bbox, place) &&
      (area.isTruncated || !isInside(view, place))
    ) {
      await area.fetch(boxAround(place, 3 * area.cellMetres));
    }
    if (overlaps(view, terms.bbox)) await area.fetch(view);
  }

  #tapped(cell, place) {
    if (!this.isPicking) return this.locator.walkTo?.(place);
    if (!cell) return;
    const { cells } = this.plan;
    const picked = cells.includes(cell.id) ? cells.filter((id) => id !== cell.id) : [...cells, cell.id];
    const most = this.terms.cells_per_trip;
    this.#outcome =
      picked.length > most
        ? { tone: "rest", headline: "That is the longest trip", detail: `A trip has at most ${counted(most, "cell")}.` }
        : null;
    if (!this.#outcome) notes.plan = { ...this.plan, cells: picked };
    this.#show();
  }

  async start(mode) {
    if (!(await this.#agreed())) return;
    this.#follows = "always";
    const starting = this.recorder.start(mode);
    this.#located();
    this.#soon("sync", SYNC_MS.waiting);
    this.#soon("prices");
    await starting;
  }

  finish() {
    this.recorder.stop();
    this.link.finish(this.area.campaign);
    this.#soon("sync");
  }

  async finishTrip() {
    const missed = this.trip.cells.length - this.measured().size;
    const text =
      missed === this.trip.cells.length
        ? "You have measured no cell, so you will be paid nothing, and may have to wait before another trip."
        : `You are not paid for the ${counted(missed, "cell")} that you have not measured, and you cannot come back to this trip.`;
    if (!missed || (await confirmed("Finish the trip now?", text, "Finish"))) this.finish();
  }

  async sendBid() {
    const { campaign, currency, decimals, bids_once: bidsOnce, deliver_within: within } = this.terms;
    const [{ cells }, bid] = [this.plan, this.bid];
    const terms = `If it wins, you have ${lengthText(secondsOf(within))} to measure ${counted(cells.length, "cell")}, and are paid at least ${amountText(bid, decimals)} ${currency} for doing so.`;
    if (!(await this.#agreed())) return;
    if (
      bidsOnce &&
      !(await confirmed(
        "This is your only bid",
        `Win or lose, you cannot bid again in this campaign. ${terms}`,
        "Send my bid",
      ))
    )
      return;
    this.isBidding = true;
    this.#show();
    try {
      // A win that the phone could not measure would only lapse.
      this.#outcome = this.canMeasure ? await this.recorder.prepare() : null;
      if (this.#outcome) return;
      this.#beforeBid = new Set(this.link.me.trips.map(({ time }) => time));
      await this.link.bid(campaign, cells, bid);
    } catch (error) {
      const [headline, detail] =
        error instanceof Refused
          ? ["The bid was refused", error.message]
          : ["No answer to your bid yet", "It is safe to send the same bid again."];
      this.#outcome = { tone: "stop", headline, detail };
    } finally {
      this.isBidding = false;
      this.#followTrip();
      if (this.trip?.state !== "open") this.recorder.stop();
      this.#soon("sync", SYNC_MS.waiting);
    }
  }

  async #signOut() {
    const unsent = this.link.outbox.count ? `${counted(this.link.outbox.count, "unsent reading")} will be lost. ` : "";
    if (
      !(await confirmed(
        "Sign out of this phone?",
        `${unsent}Your earnings are kept, and your invitation opens the page again.`,
        "Sign out",
      ))
    )
      return;
    this.recorder.stop();
    await forgetEverything();
    location.reload();
  }

  whyNoBid() {
    return this.whyClosed() ?? this.notice(["has_bid", "after_lapse", "daily_bids", "shared_limit"])?.message;
  }

  // The cells to show as done.
  measured() {
    const { trip, recorder, link, area } = this;
    if (trip)
      return new Set(
        trip.cells.filter(
          (id) => trip.cells_done.includes(id) || (recorder.mode === "trip" && recorder.hasMeasured(id)),
        ),
      );
    if (this.tab === "plan") return new Set();
    const own = recorder.mode ? area.list.filter(({ id }) => recorder.hasMeasured(id)).map(({ id }) => id) : [];
    return new Set([...(link.me.waiting[area.campaign] ?? []), ...recorder.offered().keys(), ...own]);
  }

  #show() {
    const { link } = this;
    if (this.map && !this.terms) {
      this.recorder.stop();
      if (link.campaigns.length) return this.#choose();
    }
    const door = doorOf(this);
    byId("door").hidden = !door;
    document.querySelector("main").hidden = Boolean(door) || !this.map;
    if (door) {
      if (this.map) [this.recorder, this.locator].forEach((part) => part.stop());
      return showDoor(...door);
    }
    if (!this.map) return;
    // The organiser may change what is measured, and the person has not agreed to that.
    if (this.recorder.mode && !this.#hasAgreed) this.recorder.stop();
    this.#followTrip();
    this.#showHeader();
    this.#showPanel();
    this.#showMap();
    if (byId("account").open) writeAccount(link, this.terms);
  }

  // A bid that wins starts the measuring. When a trip ends, that stops, and its fate is told.
  #followTrip() {
    const { trip, recorder, link } = this;
    if (this.isBidding) return;
    const placed =
      this.#beforeBid &&
      link.me.trips.find(
        ({ time, kind, campaign }) => kind === "plan" && campaign === this.area.campaign && !this.#beforeBid.has(time),
      );
    if (placed) [this.#followedTrip, this.#outcome] = [placed.time, null];
    if (placed && placed.state !== "bidding") this.#beforeBid = null;
    if (placed?.state === "open" && this.canMeasure) this.start("trip");
    if (recorder.mode && (recorder.mode === "trip") !== (trip?.state === "open")) recorder.stop();
    if (trip && notes.plan) notes.plan = null;
    const ended = !trip && link.me.trips.find(({ time, kind }) => kind === "plan" && time === this.#followedTrip);
    if (ended) {
      const headlines = { paid: "Trip finished. Thank you!", lost: "Your bid did not win" };
      this.#outcome = {
        tone: ended.state === "paid" ? "go" : "rest",
        headline: headlines[ended.state] ?? "The trip earned nothing",
        detail: ended.fate,
      };
    }
    this.#followedTrip = trip?.time ?? null;
  }

  #showHeader() {
    const { link, terms } = this;
    const names = link.campaigns.map(({ campaign }) => campaign);
    const select = byId("campaigns");
    if (JSON.stringify(names) !== JSON.stringify([...select.options].map(({ value }) => value)))
      select.replaceChildren(...names.map((name) => new Option(name, name)));
    if (select.value !== terms.campaign) select.value = terms.campaign;
    select.disabled = names.length === 1 || Boolean(this.recorder.mode) || this.isBidding;
    write(byId("earned"), earnedText(link.me.earned, terms));
    const gain = Number(link.me.earned[terms.currency] ?? 0) - Number(this.#earned?.[terms.currency] ?? 0);
    if (this.#earned && gain > 0) this.#celebrate(`+${gain.toFixed(terms.decimals)} ${terms.currency}`);
    this.#earned = link.me.earned;
    const kept = link.outbox.count
      ? `${counted(link.outbox.count, "reading")} kept on this phone`
      : "Prices may be out of date";
    const cause = { offline: "No signal", busy: "The server is busy" }[link.state];
    write(byId("signal"), cause ? `${cause}. ${kept}.` : this.area.isTruncated && "Zoom in to see every cell.");
  }

  #celebrate(text) {
    byId("gain").textContent = text;
    byId("gain").animate({ opacity: [0, 1, 1, 0], offset: [0, 0.08, 0.85, 1] }, 3000);
    if (navigator.userActivation?.hasBeenActive) navigator.vibrate?.(120);
    this.#soon("prices");
  }

  #showPanel() {
    const { link, terms, recorder, trip } = this;
    const panel = panelOf(this);
    const { tone = "", headline, detail, measures } = this.#outcome ?? panel.status;
    byId("status").dataset.tone = tone;
    write(byId("headline"), headline);
    write(byId("detail"), detail);
    byId("level").hidden = !measures || recorder.level === null;
    write(byId("level-value"), recorder.level?.toFixed(0));
    Object.assign(byId("progress"), {
      hidden: !trip,
      max: trip?.cells.length ?? 1,
      value: trip ? this.measured().size : 0,
    });
    write(byId("note"), panel.note);
    for (const [id, amount, unit] of [
      ["ask", link.ask, "a cell, at least"],
      ["bid", this.bid, "for the trip"],
    ]) {
      byId(`${id}-row`).hidden = panel.amount !== id;
      write(byId(`${id}-unit`), `${terms.currency} ${unit}`);
      if (document.activeElement !== byId(id)) byId(id).value = amountText(amount, terms.decimals);
    }
    for (const id of ["first", "second"]) {
      const [text, act] = panel[id] ?? [];
      write(byId(id), text);
      byId(id).disabled = !act;
      this.#actions[id] = act;
    }
    for (const [tab, isOffered] of [
      ["ride", terms.can_ride],
      ["plan", terms.can_plan],
    ]) {
      Object.assign(byId(`to-${tab}`), {
        hidden: !isOffered,
        disabled: tab !== this.tab && Boolean(recorder.mode || trip),
      });
      byId(`to-${tab}`).setAttribute("aria-pressed", tab === this.tab);
    }
  }

  #showMap() {
    const { area, terms, recorder } = this;
    if (this.map.cells !== area.cells) this.map.setCells(area.cells, { fit: false });
    this.map.setTrail(this.isPicking ? [] : recorder.trail);
    const picked = new Set(this.trip?.cells ?? (this.tab === "plan" ? this.plan.cells : []));
    const [measured, best, { list }] = [this.measured(), this.#bestPrice(), area];
    const look = JSON.stringify([[...picked], [...measured], this.link.ask, area.version, area.campaign]);
    if (look === this.#painted) return;
    this.#painted = look;
    const shade = ({ price }) => (price === null ? 1 : Math.min(Math.floor((4 * price) / best), 3));
    const fill = (cell) => {
      if (measured.has(cell.id)) return "--measured";
      if (picked.has(cell.id)) return "--picked";
      return recorder.pays(cell) ? `--price-${shade(cell)}` : "--unpaid";
    };
    const label = ({ id, price }) =>
      measured.has(id) ? "✓" : price !== null && !(this.trip && picked.has(id)) && priceText(price, terms.decimals);
    this.map.paint({
      fill: (at) => fill(list[at]),
      edge: (at) => picked.has(list[at].id) && "--ink",
      label: (at) => label(list[at]),
    });
  }
}

function showDoor(title, text, takesALink) {
  byId("door").hidden = false;
  byId("door-form").hidden = !takesALink;
  write(byId("door-title"), title);
  write(byId("door-text"), text);
}

const tokenIn = (text) => text.trim().match(/(?:^|#)(?:token=)?([\w.~-]+)$/)?.[1];

function open() {
  const token = tokenIn(location.hash) ?? notes.token;
  // Out of the address bar, the token cannot be shared by mistake with the page's address.
  history.replaceState(null, "", location.pathname);
  addEventListener("hashchange", () => location.reload());
  onTokenChanged(() => location.reload());
  byId("door-form").addEventListener("submit", (event) => {
    event.preventDefault();
    location.hash = tokenIn(byId("invitation").value) ?? "unreadable";
  });
  if (!isSecureContext)
    return showDoor(
      "This page needs HTTPS",
      "A browser gives its position and microphone only to a secure page. Please tell whoever invited you.",
      false,
    );
  if (!token)
    return showDoor(
      "Open your invitation",
      "Scan its QR code, or follow its link. It is yours alone, and it is how you are paid.",
      true,
    );
  navigator.serviceWorker?.register("sw.js").catch(() => {});
  new Page(new Link(token)).run();
}

open();
