// Names come from users, so they are only ever set as textContent.
import { drawTasks } from "./map.js";

const REFRESH_MS = 500;
const PHASES = {
  scheduled: "bids are not taken yet",
  observing: "learning prices, and buying nothing yet",
  collecting: "sealed bids wait for the close",
  building: "computing, while new bids wait",
  deciding: "each bid is decided as it comes",
};
const LOSSES = { observing: "observed", closed: "too late" };

const byId = (id) => document.getElementById(id);
const element = (tag) => document.createElement(tag);
const count = (number) => number.toLocaleString("en");
// Amounts stay text, as a float could change their last digit.
const amount = (text) => text.replace(/\d+/, (whole) => count(BigInt(whole)));
const inAddress = () => new URLSearchParams(location.hash.slice(1)).get("campaign");

let shapes = null;
let shown = null;
let latestRefresh = 0;
let timer;

// Writing the same text again would drop the reader's selection.
function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rows are reused, so that a click or the keyboard's focus survives a refresh.
function fillRows(parent, items, make, fill) {
  while (parent.children.length > items.length) parent.lastChild.remove();
  items.forEach((item, index) => fill(parent.children[index] ?? parent.appendChild(make()), item));
}

async function load(route, campaign) {
  const query = new URLSearchParams(campaign === null ? {} : { campaign });
  const response = await fetch(`page/${route}?${query}`, { signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function showCampaigns(campaigns, chosen) {
  const make = () => {
    const item = element("li");
    item.appendChild(element("a")).append(element("strong"), element("small"), element("small"));
    return item;
  };
  fillRows(byId("campaigns"), campaigns, make, ({ firstChild: link }, status) => {
    link.href = `#${new URLSearchParams({ campaign: status.campaign })}`;
    link.setAttribute("aria-current", status.campaign === chosen);
    write(link.children[0], status.campaign);
    write(link.children[1], `${status.phase} · spend ${amount(status.spend)}`);
    write(link.children[2], `utility ${amount(status.utility)} ${status.currency}`);
  });
}

function showBar(id, part, whole) {
  Object.assign(byId(id), { hidden: !(whole > 0), value: whole > 0 ? Math.min(part / whole, 1) : 0 });
}

function deadlineOf(status) {
  const at = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  if (status.closed_at) return `closed ${at(status.closed_at)}`;
  if (status.phase === "scheduled") return `opens ${at(status.opens_at)}`;
  return status.closes_at && `closes ${at(status.closes_at)}`;
}

function showStatus(status) {
  const expected = status.expected_arrivals && `of about ${count(status.expected_arrivals)}`;
  const waiting = status.undecided && `${count(status.undecided)} waiting`;
  const texts = {
    name: status.campaign,
    phase: status.phase,
    terms: [status.mechanism, PHASES[status.phase], deadlineOf(status)].filter(Boolean).join(" · "),
    utility: amount(status.utility),
    spend: amount(status.spend),
    budget: status.budget === null ? "no budget" : `of ${amount(status.budget)}`,
    decided: count(status.last_seq),
    winners: `(${count(status.winners)} won)`,
    expected: [expected, waiting].filter(Boolean).join(", "),
    covered: `${Math.floor((100 * status.tasks_covered) / status.tasks)}%`,
    tasks: `${count(status.tasks_covered)} of ${count(status.tasks)} tasks`,
  };
  for (const [id, text] of Object.entries(texts)) write(byId(id), text);
  for (const node of document.querySelectorAll(".currency")) write(node, status.currency);
  byId("phase").dataset.phase = status.phase;
  showBar("budget-bar", status.spend, status.budget);
  showBar("expected-bar", status.last_seq + status.undecided, status.expected_arrivals);
  showBar("tasks-bar", status.tasks_covered, status.tasks);
  document.title = `${status.campaign} · streamauction`;
}

function showDecisions({ status, latest }) {
  const make = () => {
    const row = element("tr");
    row.append(...Array.from({ length: 4 }, () => element("td")));
    return row;
  };
  fillRows(byId("latest"), latest, make, (row, { seq, user, phase, bid, payment, time }) => {
    row.className = payment === null ? "" : "won";
    row.title = `${user} at ${time}`;
    const paid = payment === null ? (LOSSES[phase] ?? "–") : amount(payment);
    [`${seq}`, user, amount(bid), paid].forEach((text, index) => write(row.children[index], text));
  });
  byId("no-decisions").hidden = latest.length > 0;
  write(byId("no-decisions"), status.last_seq ? "They are in the ledger." : "None yet.");
}

async function showMap({ status, covered, latest }) {
  byId("map").hidden = document.querySelector(".legend").hidden = covered === null;
  byId("no-map").hidden = covered !== null;
  if (covered === null) return;
  if (shapes?.campaign !== status.campaign) {
    byId("map").width = 0; // Another campaign's map must not stand under this one's name.
    const loaded = await load("shapes", status.campaign);
    if (shown !== status.campaign) return;
    shapes = { campaign: status.campaign, ...loaded };
  }
  drawTasks(byId("map"), shapes, covered, status.closed_at ? [] : (latest[0]?.tasks ?? []));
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
  showStatus(chosen.status);
  showDecisions(chosen);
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
  if (mine === latestRefresh && !document.hidden) timer = setTimeout(() => refresh(), REFRESH_MS);
}

const first = JSON.parse(byId("first-view").textContent);
if (first.shapes) shapes = { campaign: first.chosen.status.campaign, ...first.shapes };
refresh([null, first.chosen?.status.campaign].includes(inAddress()) ? first : null);
addEventListener("hashchange", () => refresh());
document.addEventListener("visibilitychange", () => refresh());
