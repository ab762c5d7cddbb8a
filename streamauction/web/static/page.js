// Follows the service, and shows the chosen campaign's figures and map.
import { CellMap, coordinates } from "./map.js";
import { showHistory } from "./plots.js";
import { lookUp, showAwards, showCampaigns, showDecisions, showGateways } from "./tables.js";
import { amount, byId, count, element, fillRows, linkTo, listed, load, moment, write } from "./text.js";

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
const NO_MONEY = {
  budget: "The budget is gone, so bids lose. Raise it with campaign amend, or close the campaign.",
  budget_per_day: "Today's budget is gone, so bids lose until midnight UTC.",
};
const NEVER_READ = "-";

const inAddress = (key) => new URLSearchParams(location.hash.slice(1)).get(key);
const first = JSON.parse(byId("first-view").textContent);
const main = document.querySelector("main");
const cellMap = new CellMap(byId("map"), {
  tiles: first.tiles,
  describe: (task) => (drawn?.names ?? drawn?.keys)?.[task],
  onAsk: (task) => ask(task === null ? null : { task: drawn.keys[task] }),
});
let shapes = null;
let drawn = null;
let shown = null;
let asked = null;
let latestRefresh = 0;
let timer;

function showBar(id, part, whole) {
  Object.assign(byId(id), { hidden: !(whole > 0), value: whole > 0 ? Math.min(part / whole, 1) : 0 });
}

function deadlineOf(status) {
  if (status.closed_at) return `closed ${moment(status.closed_at)}`;
  if (status.phase === "scheduled") return `opens ${moment(status.opens_at)}`;
  return status.closes_at && `closes ${moment(status.closes_at)}`;
}

function showStatus({ name, status, coverage, description, sealed }) {
  const refill = status.refill && `values refill in ${status.refill}`;
  const due = status.deliver_within && `delivery within ${status.deliver_within}`;
  const expected = status.expected_arrivals && `of about ${count(status.expected_arrivals)}`;
  const waiting = status.undecided && `${count(status.undecided)} waiting`;
  const budgets = [status.budget && `of ${amount(status.budget)}`, status.budget_per_day && `at most ${amount(status.budget_per_day)} a day`];
  const isDaily = status.left_today !== undefined && !(Number(status.budget_left) <= Number(status.left_today));
  const left = isDaily ? status.left_today : status.budget_left;
  const texts = {
    name,
    description: description ?? "",
    phase: status.phase,
    terms: listed([status.mechanism, PHASES[status.phase], refill, due, deadlineOf(status)]),
    utility: amount(status.utility),
    spend: amount(status.spend),
    budget: listed(budgets, ", ") || "no budget",
    "no-money": NO_MONEY[status.budget_gone] ?? "",
    "left-title": isDaily ? "Left today" : "Left",
    left: amount(left ?? "0"),
    "left-note": isDaily && status.budget_left ? `and ${amount(status.budget_left)} in all` : "for new wins",
    reserved: amount(status.reserved ?? "0"),
    "award-count": `for ${count(status.open_awards ?? 0)} open award${status.open_awards === 1 ? "" : "s"}`,
    lapsed: amount(status.lapsed ?? "0"),
    decided: count(status.last_seq),
    winners: `(${count(status.winners)} ${status.deliver_within ? "paid" : "won"})`,
    expected: listed([expected, waiting], ", "),
    covered: coverage === null ? "–" : `${Math.floor(100 * coverage + 1e-9)}%`,
    tasks: status.refill ? `mean freshness of ${count(status.tasks)} tasks` : `${count(Math.round((coverage ?? 0) * status.tasks))} of ${count(status.tasks)} tasks`,
  };
  for (const [id, text] of Object.entries(texts)) write(byId(id), text);
  for (const node of document.querySelectorAll(".currency")) write(node, status.currency);
  for (const figure of document.querySelectorAll("dd b")) figure.closest("div").classList.toggle("long", figure.textContent.length > 9);
  byId("no-money").hidden = !status.budget_gone;
  byId("left-tile").hidden = left === undefined;
  byId("remedy").hidden = sealed;
  byId("phase").dataset.phase = status.phase;
  main.dataset.pays = status.deliver_within ? "delivery" : "promise";
  showBar("budget-bar", status.spend, status.budget);
  showBar("expected-bar", status.last_seq + status.undecided, status.expected_arrivals);
  showBar("tasks-bar", coverage ?? 0, 1);
  document.title = `${name} · streamauction`;
}

function showLegend(status, map, layer) {
  const ends = {
    price: () => ["0", `${amount(map.top_price)} ${status.currency}`],
    freshness: () => [`none for ${status.refill}`, "just read"],
  };
  const isGraded = layer === "price" || Boolean(status.refill);
  byId("coverage").dataset.layer = layer;
  byId("coverage").dataset.key = isGraded ? "scale" : "classes";
  ends[layer]().forEach((text, index) => write(byId(index ? "most" : "least"), text));
  byId("map").ariaLabel = `The tasks, by ${layer}`;
}

async function showMap({ status, map, no_map }) {
  byId("map").hidden = byId("map-legend").hidden = map === null;
  byId("no-map").hidden = map !== null;
  byId("layers").hidden = !map?.price;
  write(byId("no-map"), no_map ?? "");
  if (map === null) return;
  const isSame = drawn?.campaign === status.campaign;
  if (shapes?.campaign !== status.campaign || shapes.version !== map.version) {
    if (!isSame) {
      drawn = null;
      cellMap.setCells(0); // Another campaign's map must not stand under this one's name.
    }
    const loaded = await load("shapes", { campaign: status.campaign });
    if (shown !== status.campaign) return;
    shapes = { campaign: status.campaign, ...loaded };
  }
  if (shapes.version !== map.version) return;
  if (drawn !== shapes) cellMap.setCells(shapes.outlines ?? shapes.keys.length, { fit: !isSame || drawn.version !== shapes.version });
  const { names } = (drawn = shapes);
  const layer = map.price ? document.querySelector("#layers :checked").value : "freshness";
  const offered = new Set(map.offered);
  showLegend(status, map, layer);
  cellMap.paint({
    fill: (task) => (map[layer][task] === NEVER_READ ? null : `--shade-${map[layer][task]}`),
    // A promise is a ring and never a colour, so that it cannot pass for a reading.
    ring: (task) => map.reserved[task] === "1",
    edge: (task) => (offered.has(task) ? "--offered" : map[layer][task] === NEVER_READ && "--never"),
    label: names && ((task) => names[task]),
  });
}

function readingOf(task, status) {
  const [done, none] = status.deliver_within ? ["read", "never read"] : ["promised", "never promised"];
  if (task.read_at) return `last ${done} ${moment(task.read_at)}, ${Math.floor(100 * task.freshness)}% fresh`;
  return task.freshness ? done : none;
}

function showTask({ status, task }) {
  if (!task) return write(byId("task"), asked ? "The campaign has no such task." : "Click the map, or name a task.");
  const cell = drawn?.campaign === status.campaign ? drawn.keys.indexOf(task.key) : -1;
  const place = cell >= 0 && drawn.outlines && cellMap.cells.middleOf(cell);
  if (asked.isTyped && cell >= 0) {
    asked.isTyped = false;
    cellMap.select(cell);
    if (place) cellMap.centre(place);
  }
  write(byId("task"), listed([
    task.name,
    place && coordinates(place),
    task.value === null ? "retired" : `worth ${amount(task.value)} ${status.currency}`,
    readingOf(task, status),
    task.reserved && "reserved by an open award",
    task.price && `pays ${amount(task.price)} now`,
  ]));
}

function ask(task) {
  asked = task;
  refresh();
}

function showHealth(text, alarm) {
  write(byId("health"), text);
  byId("health").classList.toggle("alarm", alarm);
}

// Until the service has told of the campaign in the address, no other's figures may be seen.
function showNone(why) {
  shown = null;
  main.classList.add("missing");
  write(byId("missing"), why);
  document.title = "streamauction";
}

async function show(view) {
  const { ready, warnings, campaigns, unlisted, chosen, missing } = view;
  const health = warnings.length ? `Ready, with ${warnings.length} warning${warnings.length > 1 ? "s" : ""}` : "Ready";
  showHealth(ready ? health : "The broker is away, or a restore is running", !ready || warnings.length > 0);
  fillRows(byId("warnings"), [...warnings.entries()], ([index]) => index, () => element("li"), (item, [, text]) => write(item, text));
  const isEmpty = !campaigns.length && !missing;
  byId("empty").hidden = !isEmpty || !ready;
  Object.assign(main, { hidden: isEmpty, className: "" });
  shown = chosen?.status.campaign ?? null;
  showCampaigns(campaigns, unlisted, shown);
  if (chosen === null) return showNone(missing ?? "");
  // So that Back returns to this campaign, whichever is first by then.
  if (inAddress("campaign") === null) history.replaceState(null, "", linkTo({ campaign: shown }));
  showGateways(view);
  for (const showPart of [showStatus, showAwards, showDecisions, showHistory]) showPart(chosen);
  const question = asked;
  await showMap(chosen);
  if (question === asked) showTask(chosen);
}

// A click starts a refresh at once, and the answer to an older one is then dropped.
async function refresh(view) {
  const mine = ++latestRefresh;
  const campaign = inAddress("campaign");
  clearTimeout(timer);
  try {
    view ??= await load("overview", campaign === null ? {} : { campaign, ...(asked && { task: asked.task }) });
    if (mine === latestRefresh) await show(view);
  } catch {
    if (mine !== latestRefresh) return;
    showHealth("The auctioneer does not answer", true);
    main.classList.add("stale");
    if (shown === null) showNone("This campaign cannot be shown until the auctioneer answers.");
    shapes = null; // It may come back with other campaigns under the same names.
  }
  const delay = REFRESH_MS + MS_A_TASK * (view?.chosen?.map?.freshness.length ?? 0);
  if (mine === latestRefresh && !document.hidden) timer = setTimeout(() => refresh(), delay);
}

function followAddress(view) {
  const campaign = inAddress("campaign");
  if (campaign !== shown) {
    asked = null;
    showNone("Loading…");
  }
  const user = campaign === null ? null : inAddress("user");
  byId("find-user").elements.user.value = user ?? "";
  refresh(view);
  lookUp(campaign, user);
}

function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act(event.target.elements[0].value);
  });
}

if (first.shapes) shapes = { campaign: first.chosen.status.campaign, ...first.shapes };
followAddress([null, first.chosen?.status.campaign].includes(inAddress("campaign")) ? first : null);
onSubmit("find-task", (task) => ask({ task, isTyped: true }));
onSubmit("find-user", (user) => {
  if (user === inAddress("user")) lookUp(shown, user);
  else location.hash = linkTo({ campaign: shown, user });
});
byId("layers").addEventListener("change", () => refresh());
addEventListener("hashchange", () => followAddress());
document.addEventListener("visibilitychange", () => refresh());
