// Names come from users, so they are only ever set as textContent.
import { drawTasks } from "./map.js";

const REFRESH_MS = 500;
const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
let shapes = { campaign: null, outlines: null };

function element(tag, text = "") {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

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
    write(link.children[1], `${status.phase} · ${status.currency}`);
    write(link.children[2], `spend ${status.spend} · utility ${status.utility}`);
  });
}

function showStatus(status) {
  const closes = status.closed_at ?? status.closes_at;
  const when = closes && `${status.closed_at ? "since" : "closes"} ${new Date(closes).toLocaleString()}`;
  const waiting = status.undecided ? `, ${count(status.undecided)} waiting` : "";
  const texts = {
    name: status.campaign,
    terms: [status.mechanism, status.phase, when].filter(Boolean).join(" · "),
    spend: `${status.spend} ${status.currency}`,
    budget: status.budget === null ? "no budget" : `of ${status.budget}`,
    utility: `${status.utility} ${status.currency}`,
    winners: count(status.winners),
    decided: `of ${count(status.last_seq)} decided${waiting}`,
    covered: `${Math.floor((100 * status.tasks_covered) / status.tasks)}%`,
    tasks: `${count(status.tasks_covered)} of ${count(status.tasks)} tasks`,
  };
  for (const [id, text] of Object.entries(texts)) write(byId(id), text);
}

function showDecisions(latest) {
  const make = () => {
    const row = element("tr");
    row.append(...Array.from({ length: 4 }, () => element("td")));
    return row;
  };
  fillRows(byId("latest"), latest, make, (row, { seq, user, bid, payment, time }) => {
    row.className = payment === null ? "" : "won";
    row.title = `${user} at ${time}`;
    [`${seq}`, user, bid, payment ?? "–"].forEach((text, index) => write(row.children[index], text));
  });
}

async function showMap({ status, covered, latest }) {
  byId("map").hidden = covered === null;
  byId("no-map").hidden = covered !== null;
  if (covered === null) return;
  if (shapes.campaign !== status.campaign) {
    shapes = { campaign: status.campaign, ...(await load("shapes", status.campaign)) };
  }
  drawTasks(byId("map"), shapes, covered, latest[0]?.tasks ?? []);
}

function showHealth(text, alarm) {
  write(byId("health"), text);
  byId("health").classList.toggle("alarm", alarm);
}

async function refresh() {
  try {
    const wanted = new URLSearchParams(location.hash.slice(1)).get("campaign");
    const { ready, campaigns, unlisted, chosen } = await load("overview", wanted);
    showHealth(ready ? "Ready" : "The broker is away, or a restore is running", !ready);
    byId("empty").hidden = chosen !== null;
    document.querySelector("main").hidden = chosen === null;
    if (chosen !== null) {
      showCampaigns(campaigns, chosen.status.campaign);
      write(byId("unlisted"), unlisted ? `and ${count(unlisted)} more` : "");
      showStatus(chosen.status);
      showDecisions(chosen.latest);
      await showMap(chosen);
    }
  } catch {
    showHealth("The auctioneer does not answer", true);
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
