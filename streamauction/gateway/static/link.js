// Talks to the gateway. What it last said, and what is still to be told to it, outlive a reload.
import { notes, Outbox } from "./storage.js";

const TIMEOUT_MS = 20_000;
const BATCH_READINGS = 300;
const CAMPAIGNS_EVERY_MS = 30_000;
const WAIT_MAX_MS = 300_000;
// What this page sends is malformed only if a weak signal has cut it short.
const MAY_PASS = ["unauthorized", "too_many_requests", "malformed"];
const UNFINISHED = ["bidding", "open", "delivering"];

// The gateway has answered, and the same request would get the same answer.
export class Refused extends Error {}

export class Link {
  // "connecting", "online", "offline", "busy", or "refused" once the token is not accepted.
  state = "connecting";
  outbox = null;
  // Why the latest readings earned nothing, if most of them did not: {words, at}.
  refusal = null;
  #campaignsAt = -Infinity;
  #notBefore = 0;
  #turn = Promise.resolve();

  constructor(token) {
    this.token = token;
    if (notes.token !== token) Object.assign(notes, { token, me: null });
    this.#meet(notes.me);
  }

  get me() {
    return notes.me;
  }

  get settings() {
    return notes.settings;
  }

  get campaigns() {
    return notes.campaigns ?? [];
  }

  get ask() {
    return notes.newAsk ?? this.me.ask;
  }

  // By the gateway's clock: a reading from before an award would not count towards it.
  now() {
    return Date.now() + (notes.clockOffsetMs ?? 0);
  }

  unfinished(campaign) {
    return this.me?.trips.filter((trip) => trip.campaign === campaign && UNFINISHED.includes(trip.state)) ?? [];
  }

  setAsk(ask) {
    notes.newAsk = ask;
  }

  isFinishing(campaign) {
    return Boolean(notes.finishing?.includes(campaign));
  }

  // It is told after the readings, as they would otherwise come too late for the trip.
  finish(campaign) {
    if (!this.isFinishing(campaign)) notes.finishing = [...(notes.finishing ?? []), campaign];
  }

  // A bid that got no answer is sent again under the same offer, so it can win only once.
  async bid(campaign, tasks, bid) {
    await this.sync();
    if (this.isFinishing(campaign)) throw new Error("an earlier trip is not finished");
    const content = JSON.stringify([campaign, tasks, bid]);
    if (notes.bid?.content !== content) notes.bid = { content, offer: `trip-${this.now().toString(36)}` };
    try {
      await this.call("POST", "v1/bids", { campaign, tasks, bid, offer: notes.bid.offer });
      notes.bid = null;
    } catch (error) {
      if (error instanceof Refused) notes.bid = null;
      throw error;
    } finally {
      await this.sync();
    }
  }

  // Sends what waits, and fetches the news. It never fails: `state` says how it went.
  sync() {
    return (this.#turn = this.#turn.then(() => this.#exchange()).catch(() => {}));
  }

  async call(method, route, body) {
    let response, answer;
    try {
      const headers = { Authorization: `Bearer ${this.token}`, ...(body && { "Content-Type": "application/json" }) };
      response = await fetch(route, {
        method,
        headers,
        body: JSON.stringify(body),
        cache: "no-store",
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      answer = await response.json();
    } catch (error) {
      this.state = response ? "busy" : "offline";
      throw error;
    }
    if (response.ok) return answer;
    if (response.status === 401) this.state = "refused";
    // Only the gateway's own word is final. A proxy's error says nothing about the request.
    const isFinal = answer?.type === "error" && response.status < 500 && !MAY_PASS.includes(answer.code);
    const error = new (isFinal ? Refused : Error)(answer?.message ?? response.statusText);
    throw Object.assign(error, { waitMs: 1000 * Number(response.headers.get("Retry-After")) || 0 });
  }

  async #exchange() {
    if (performance.now() < this.#notBefore) return;
    try {
      if (!this.me) await this.#fetchMe();
      await this.#tell();
      await this.#fetchMe();
      if (!this.campaigns.length || performance.now() - this.#campaignsAt > CAMPAIGNS_EVERY_MS)
        await this.#fetchCampaigns();
      this.state = "online";
    } catch (error) {
      if ("waitMs" in error && this.state !== "refused") this.state = "busy";
      this.#notBefore = performance.now() + Math.min(error.waitMs ?? 0, WAIT_MAX_MS);
    }
  }

  async #tell() {
    const ask = notes.newAsk;
    if (ask !== null) {
      const me = await this.#unlessRefused("PUT", "v1/me", { ask });
      if (me) notes.me = me;
      if (notes.newAsk === ask) notes.newAsk = null;
    }
    const finishing = notes.finishing ?? [];
    await this.outbox.ready;
    // Readings that are taken meanwhile wait for the next turn, or this one would never end.
    for (let left = this.outbox.count; left > 0;) {
      const batch = await this.outbox.batch(BATCH_READINGS);
      if (!batch) break;
      left -= batch.readings.length;
      const counts = await this.#unlessRefused("POST", "v1/readings", batch);
      await this.outbox.remove(batch);
      if (counts) this.#noteRefusals(counts);
    }
    for (const campaign of finishing) {
      await this.#unlessRefused("POST", "v1/finish", { campaign });
      notes.finishing = notes.finishing.filter((other) => other !== campaign);
    }
  }

  // What can never be taken must not block what comes after it.
  async #unlessRefused(...request) {
    try {
      return await this.call(...request);
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      this.refusal = { words: error.message, at: this.now() };
      return null;
    }
  }

  #noteRefusals({ stored, refused }) {
    const [code, count] = Object.entries(refused).sort((one, other) => other[1] - one[1])[0] ?? [];
    this.refusal = count > stored ? { words: this.settings?.reasons[code] ?? code, at: this.now() } : null;
  }

  async #fetchMe() {
    const asked = Date.now();
    const me = await this.call("GET", "v1/me");
    const answered = Date.now();
    const offset = Math.round(Date.parse(me.now) - (asked + answered) / 2);
    // Within the doubt that the round trip leaves, a change would only make time jitter.
    if (Math.abs(offset - (notes.clockOffsetMs ?? 0)) > answered - asked + 500) notes.clockOffsetMs = offset;
    this.#meet(me);
  }

  #meet(me) {
    if (!me) return;
    // Another person's invitation on this phone inherits nothing.
    if (notes.user !== me.user)
      Object.assign(notes, {
        user: me.user,
        newAsk: null,
        finishing: null,
        bid: null,
        agreed: null,
        recording: null,
        plan: null,
      });
    notes.me = me;
    if (this.outbox?.user !== me.user) this.outbox = new Outbox(me.user);
  }

  async #fetchCampaigns() {
    const [settings, open] = await Promise.all([this.call("GET", "settings.json"), this.call("GET", "v1/campaigns")]);
    // A campaign that has closed still takes the readings of an open award.
    const closing = this.campaigns.filter(
      ({ campaign }) => this.unfinished(campaign).length && !open.some((other) => other.campaign === campaign),
    );
    const campaigns = [
      ...open.filter(({ readings, bbox }) => readings && bbox),
      ...closing.map((terms) => ({ ...terms, open: false })),
    ];
    Object.assign(notes, { settings, campaigns });
    this.#campaignsAt = performance.now();
  }
}
