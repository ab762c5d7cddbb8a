// Follows the service, and shows the chosen campaign's figures and map.
import { drawTasks } from "./map.js";
import { showHistory } from "./plots.js";
import { showAwards, showCampaigns, showDecisions } from "./tables.js";
import { amount, byId, count, moment, write } from "./text.js";

const REFRESH_MS = 500;
// A large map costs the auctioneer more, so it is asked for less often.
const MS_A_TASK = 0.05;
const PHASES = {
  scheduled: "bids are not taken yet",
  observing: "learning prices, and buying nothing yet",
  collecting: "sealed bids wait for the close",
  building: "computing, while new bids wait",
  deciding: "each bid is decided as it comes",
  paused: "bids are refused, and deliveries still taken",
  delivering: "waiting for the last awards to end",
};

const inAddress = () => new URLSearchParams(location.hash.slice(1)).get("campaign");

let shapes = null;
let shown = null;
let latestRefresh = 0;
let timer;

async function load(route, campaign) {
  const query = new URLSearchParams(campaign === null ? {} : { campaign });
  const response = await fetch(`page/${route}?${query}`, { signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function showBar(id, part, whole) {
  Object.assign(byId(id), { hidden: !(whole > 0), value: whole > 0 ? Math.min(part / whole, 1) : 0 });
}

function deadlineOf(status) {
  if (status.closed_at) return `closed ${moment(status.closed_at)}`;
  if (status.phase === "scheduled") return `opens ${moment(status.opens_at)}`;
  return status.closes_at && `closes ${moment(status.closes_at)}`;
}

function showStatus({ name, status, coverage }) {
  const listed = (parts, separator) => parts.filter(Boolean).join(separator);
  const refill = status.refill && `values refill in ${status.refill}`;
  const due = status.deliver_within && `delivery within ${status.deliver_within}`;
  const expected = status.expected_arrivals && `of about ${count(status.expected_arrivals)}`;
  const waiting = status.undecided && `${count(status.undecided)} waiting`;
  const budgets = [status.budget && `of ${amount(status.budget)}`, status.budget_per_day && `at most ${amount(status.budget_per_day)} a day`];
  const isFresh = Boolean(status.refill) && coverage !== null;
  const [part, whole] = isFresh ? [coverage, 1] : [status.tasks_covered, status.tasks];
  const texts = {
    name,
    phase: status.phase,
    terms: listed([status.mechanism, PHASES[status.phase], refill, due, deadlineOf(status)], " · "),
    utility: amount(status.utility),
    spend: amount(status.spend),
    budget: listed(budgets, ", ") || "no budget",
    reserved: amount(status.reserved ?? "0"),
    "award-count": `for ${count(status.open_awards ?? 0)} open award${status.open_awards === 1 ? "" : "s"}`,
    lapsed: amount(status.lapsed ?? "0"),
    decided: count(status.last_seq),
    winners: `(${count(status.winners)} ${status.deliver_within ? "paid" : "won"})`,
    expected: listed([expected, waiting], ", "),
    covered: `${Math.floor((100 * part) / whole)}%`,
    fresh: isFresh ? "fresh" : "",
    tasks: `${count(status.tasks_covered)} of ${count(status.tasks)} ${status.refill ? "so far" : "tasks"}`,
  };
  for (const [id, text] of Object.entries(texts)) write(byId(id), text);
  for (const node of document.querySelectorAll(".currency")) write(node, status.currency);
  byId("phase").dataset.phase = status.phase;
  document.querySelector("main").dataset.pays = status.deliver_within ? "delivery" : "promise";
  showBar("budget-bar", status.spend, status.budget);
  showBar("expected-bar", status.last_seq + status.undecided, status.expected_arrivals);
  showBar("tasks-bar", part, whole);
  document.title = `${name} · streamauction`;
}

function showLegend(status, map, layer) {
  const ends = {
    price: () => ["0", `${amount(map.top_price)} ${status.currency}`],
    freshness: () => [`none for ${status.refill}`, "a reading just now"],
  };
  const isGraded = layer === "price" || Boolean(status.refill);
  byId("coverage").dataset.layer = layer;
  byId("coverage").dataset.key = isGraded ? "scale" : "classes";
  ends[layer]().forEach((text, index) => write(byId(index ? "most" : "least"), text));
  byId("map").ariaLabel = `The tasks, by ${layer}`;
}

async function showMap({ status, map, latest }) {
  byId("map").hidden = byId("map-legend").hidden = map === null;
  byId("no-map").hidden = map !== null;
  byId("layers").hidden = !map?.price;
  if (map === null) return;
  if (shapes?.campaign !== status.campaign) {
    byId("map").width = 0; // Another campaign's map must not stand under this one's name.
    const loaded = await load("shapes", status.campaign);
    if (shown !== status.campaign) return;
    shapes = { campaign: status.campaign, ...loaded };
  }
  const layer = map.price ? document.querySelector("#layers :checked").value : "freshness";
  const offered = status.closed_at || status.deliver_within ? [] : (latest[0]?.tasks ?? []);
  showLegend(status, map, layer);
  drawTasks(byId("map"), shapes, map[layer], map.reserved, offered);
}

function showHealth(text, alarm) {
  write(byId("health"), text);
  byId("health").classList.toggle("alarm", alarm);
}

async function show({ ready, campaigns, unlisted, chosen }) {
  showHealth(ready ? "Ready" : "The broker is away, or a restore is running", !ready);
  byId("empty").hidden = chosen !== null || !ready;
  Object.assign(document.querySelector("main"), { hidden: chosen === null, className: "" });
  shown = chosen?.status.campaign ?? null;
  if (chosen === null) return;
  showCampaigns(campaigns, shown);
  byId("unlisted").hidden = !unlisted;
  write(byId("unlisted"), `and ${count(unlisted)} more`);
  for (const showPart of [showStatus, showAwards, showDecisions, showHistory]) showPart(chosen);
  await showMap(chosen);
}

// A click starts a refresh at once, and the answer to an older one is then dropped.
async function refresh(view) {
  const mine = ++latestRefresh;
  clearTimeout(timer);
  try {
    view ??= await load("overview", inAddress() ?? shown);
    if (mine === latestRefresh) await show(view);
  } catch {
    showHealth("The auctioneer does not answer", true);
    document.querySelector("main").className = "stale";
    shapes = null; // It may come back with other campaigns under the same names.
  }
  const delay = REFRESH_MS + MS_A_TASK * (view?.chosen?.map?.freshness.length ?? 0);
  if (mine === latestRefresh && !document.hidden) timer = setTimeout(() => refresh(), delay);
}

const first = JSON.parse(byId("first-view").textContent);
if (first.shapes) shapes = { campaign: first.chosen.status.campaign, ...first.shapes };
refresh([null, first.chosen?.status.campaign].includes(inAddress()) ? first : null);
byId("layers").addEventListener("change", () => refresh());
addEventListener("hashchange", () => refresh());
document.addEventListener("visibilitychange", () => refresh());
