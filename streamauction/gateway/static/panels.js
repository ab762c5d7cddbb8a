// What the page says and offers in each state.
import { isInside, overlaps, stepBetween } from "./area.js";
import { STOPS_A_RIDE } from "./recorder.js";
import { notes } from "./storage.js";
import { amountText, counted, earnedText, lengthText, moment, priceText, secondsOf, wayText } from "./words.js";

// {status, note, amount, first, second}. `amount` is "ask" or "bid", whichever can be changed.
// `first` and `second` are buttons, as [text, action]. One with no action is greyed out.
export function panelOf(page) {
  const panel = page.trip ? tripPanel(page) : page.tab === "plan" ? planPanel(page) : ridePanel(page);
  const note = [panel.note, ...cautions(page)].filter(Boolean).join(" ");
  if (!page.recorder.mode || !page.recorder.needsATap) return { ...panel, note };
  return { ...panel, note, first: ["Try again", () => page.recorder.prepare()], second: panel.first };
}

function ridePanel(page) {
  const { link, terms, area, recorder } = page;
  const waiting = link.me.waiting[terms.campaign]?.length;
  const note = ownSensorNote(page) || page.notice(["away", "min_payment"])?.message;
  if (recorder.mode) return { status: recorder.status(), note, amount: "ask", first: ["Stop", () => page.finish()] };
  const closed = page.whyClosed();
  const first = ["Start riding", !closed && page.canMeasure && (() => page.start("ride"))];
  const panel = (headline, detail, tone) => ({ status: { headline, detail, tone }, note, amount: "ask", first });
  if (closed) return panel("Not earning", closed, "rest");
  if (link.isFinishing(terms.campaign) || link.unfinished(terms.campaign).length)
    return panel(
      "Selling what you measured",
      link.state === "online"
        ? "This takes a moment."
        : "Keep this page open, or open it again, when there is a signal.",
    );
  const stopped = page.notice(STOPS_A_RIDE);
  if (stopped) return panel("Not earning", stopped.message, "rest");
  const view = page.map.bounds();
  const prices = area.list
    .filter(({ price, outline }) => price !== null && outline.some((corner) => isInside(view, corner)))
    .map(({ price }) => price);
  if (!prices.length)
    return area.prices === "unavailable"
      ? panel("Prices are not known just now", "You can still ride. Nothing is sold under your ask.")
      : panel("No cells in view", wayToArea(page));
  const paying = prices.filter((price) => recorder.pays({ price }));
  const best = `${priceText(Math.max(...prices), terms.decimals)} ${terms.currency}`;
  if (!paying.length) return panel("No cell here pays your ask", `The best pays about ${best} now.`, "rest");
  const detail = waiting
    ? `${counted(waiting, "cell")} that you measured can still be sold.`
    : `${counted(paying.length, "green cell")} in view. Prices are estimates, and change with time.`;
  return panel(`Up to ${best} a cell`, detail);
}

function planPanel(page) {
  const { terms, area } = page;
  const refusal = terms.can_plan ? page.whyNoBid() : "This campaign takes no bids from phones.";
  if (page.isBidding)
    return {
      status: { headline: "Sending your bid", detail: "If the browser asks, allow the sensors that the trip needs." },
      first: ["Bid"],
    };
  if (refusal) return { status: { tone: "rest", headline: "No trip can be planned", detail: refusal } };
  const { cells } = page.plan;
  const prices = cells.map((id) => area.named(id)?.price ?? null);
  const sum = prices.reduce((total, price) => total + price, 0);
  const money = (amount) => `${priceText(amount, terms.decimals)} ${terms.currency}`;
  const note = [terms.bids_once && "You may bid only once in this campaign.", ownSensorNote(page)]
    .filter(Boolean)
    .join(" ");
  const secret = area.prices === "secret" && "Prices are secret here. If you win, you are paid at least your bid.";
  if (!cells.length)
    return {
      status: {
        headline: "Tap the cells you will visit",
        detail: secret || "If your bid wins, their price is set aside for you.",
      },
      note,
      amount: "ask",
      first: ["Bid"],
    };
  let status = {
    headline: `${counted(cells.length, "cell")} picked`,
    detail: secret || "Their prices are not known just now.",
  };
  if (!prices.includes(null)) {
    status = {
      headline: `${counted(cells.length, "cell")}: about ${money(sum)}`,
      detail: "This is an estimate. A winning bid is paid the price, and never less than the bid.",
    };
    if (sum < Number(page.bid))
      status = { ...status, tone: "rest", detail: "That is under your bid, so it would lose." };
    if (sum < Number(terms.min_payment))
      status = {
        ...status,
        tone: "rest",
        detail: `A trip must be worth ${money(Number(terms.min_payment))}. Pick more cells.`,
      };
  }
  const first = [`Bid ${amountText(page.bid, terms.decimals)} ${terms.currency}`, () => page.sendBid()];
  return { status, note, amount: "bid", first, second: ["Clear", () => (notes.plan = null)] };
}

function tripPanel(page) {
  const { link, trip, recorder } = page;
  if (trip.state !== "open")
    return {
      status: {
        headline: trip.state === "bidding" ? "Your bid is on its way" : "Handing in your trip",
        detail: trip.fate,
      },
    };
  if (link.isFinishing(trip.campaign))
    return {
      status: { headline: "Handing in your trip", detail: `It needs a signal before ${moment(trip.deliver_by)}.` },
    };
  const done = `${page.measured().size} of ${counted(trip.cells.length, "cell")} done`;
  const note = `${done}. Measure all by ${moment(trip.deliver_by)} to earn ${trip.award} ${trip.currency}. ${ownSensorNote(page) || ""}`;
  const finish = ["Finish", () => page.finishTrip()];
  if (recorder.mode)
    return { status: recorder.status(), note, first: ["Pause", () => recorder.stop()], second: finish };
  const status = {
    tone: "rest",
    headline: `${trip.award} ${trip.currency} is set aside for you`,
    detail: "Measure the yellow cells to earn it.",
  };
  return { status, note, first: ["Start measuring", page.canMeasure && (() => page.start("trip"))], second: finish };
}

function cautions(page) {
  const { recorder, link } = page;
  if (link.settings.desk) return [!page.isPicking && "Demo: click the map to walk there. The sound is made up."];
  const mayAge = link.state !== "online" && link.outbox.count > 0 && !page.trip;
  const age =
    mayAge && `Readings earn only if they are sent within ${lengthText(secondsOf(page.terms.readings.max_age))}.`;
  return [
    age,
    ...(recorder.mode
      ? recorder.cautions
      : [recorder.refusal && `Your last readings earned nothing. ${recorder.refusal}`]),
  ];
}

// [title, text, whether a link can be pasted] where there is no map to show, and otherwise null.
export function doorOf(page) {
  const { state, me, settings, campaigns } = page.link;
  const contact = settings?.contact ?? "whoever invited you";
  if (state === "refused")
    return [
      "This invitation does not work",
      `It may be cut short, or have been ended or replaced. Ask ${contact} for a new one. What you have earned is kept.`,
      true,
    ];
  if (!me || !settings) return ["No connection yet", "The page needs a signal the first time. It keeps trying.", false];
  if (campaigns.length) return null;
  return [
    `Nothing is wanted just now, ${me.name}`,
    `You have earned ${earnedText(me.earned)}, before any corrections. For anything about money, ask ${contact}, and give your number: ${me.user}.`,
    false,
  ];
}

function ownSensorNote(page) {
  return (
    !page.canMeasure &&
    `This page cannot measure ${page.terms.readings.quantity}. Use a tracker app: its address is under Earnings.`
  );
}

function wayToArea(page) {
  const [west, south, east, north] = page.terms.bbox;
  const middle = [(south + north) / 2, west + ((east - west + 360) % 360) / 2];
  return page.area.prices || !overlaps(page.map.bounds(), page.terms.bbox)
    ? `The middle of the area is ${wayText(stepBetween(page.map.middle(), middle))}.`
    : "The map is loading.";
}
