// The lists: campaigns, gateways, open awards, decisions, and one user's bids.
import { amount, byId, count, element, fillRows, linkTo, listed, load, moment, write } from "./text.js";

// On Kafka a look-up reads the campaign's whole journal.
const LOOKUP_PATIENCE_MS = 600_000;

const cells = (columns) => Array.from({ length: columns }, () => element("td"));
const withNote = (tag) => element("td", element(tag), element("small"));
const fill = (nodes, texts) => texts.forEach((text, index) => write(nodes[index], text));

function fillBidder(cell, campaign, { user, user_key, offer, gateway }, time) {
  cell.firstChild.href = linkTo({ campaign, user: user_key });
  fill(cell.children, [user, listed([offer && `offer ${offer}`, gateway, time])]);
}

let inView = null;

export function showCampaigns(campaigns, unlisted, chosen) {
  const make = () => element("li", element("a", element("strong"), element("small"), element("small"), element("em")));
  fillRows(byId("campaigns"), campaigns, ({ status }) => status.campaign, make, ({ firstChild: link }, { name, status }) => {
    const [spend, utility] = status.deliver_within ? ["paid", "utility"] : ["owed", "promised utility"];
    link.href = linkTo({ campaign: status.campaign });
    link.setAttribute("aria-current", status.campaign === chosen);
    fill(link.children, [
      name,
      `${status.phase} · ${spend} ${amount(status.spend)}`,
      `${utility} ${amount(status.utility)} ${status.currency}`,
      { budget: "budget gone", budget_per_day: "today's budget gone" }[status.budget_gone] ?? "",
    ]);
  });
  byId("unlisted").hidden = !unlisted;
  write(byId("unlisted"), `and ${count(unlisted)} more`);
  const current = document.querySelector("nav [aria-current=true]");
  if (current && inView !== chosen) {
    const nav = current.closest("nav");
    const [box, frame] = [current.getBoundingClientRect(), nav.getBoundingClientRect()];
    if (box.top < frame.top || box.bottom > frame.bottom) nav.scrollTop += box.top - frame.top;
    inView = chosen;
  }
}

export function showGateways({ gateways, more_gateways, counted_since }) {
  const make = () => element("tr", withNote("span"), ...cells(4));
  fillRows(byId("gateway-rows"), gateways, ({ name }) => name, make, (row, { name, bids, wins, lapses, errors, failing }) => {
    const codes = Object.entries(errors);
    row.className = failing.length ? "failing" : "";
    fill(row.firstChild.children, [name, listed(codes.map(([code, times]) => `${count(times)} ${code}`), ", ")]);
    fill([...row.children].slice(1), [bids, wins, lapses, codes.reduce((sum, [, times]) => sum + times, 0)].map(count));
  });
  write(byId("counted-since"), `in all campaigns, since the start at ${moment(counted_since)}`);
  write(byId("more-gateways"), gateways.length ? (more_gateways ? `and ${count(more_gateways)} more in the metrics` : "") : "None yet.");
}

export function showAwards({ status, awards }) {
  const make = () => element("tr", withNote("a"), ...cells(2));
  fillRows(byId("open-awards"), awards, ({ user, offer }) => `${user}\n${offer}`, make, (row, award) => {
    fillBidder(row.firstChild, status.campaign, award);
    fill([...row.children].slice(1), [amount(award.reserved), moment(award.deliver_by)]);
  });
  const more = status.open_awards - awards.length;
  write(byId("more-awards"), awards.length ? (more ? `and ${count(more)} more` : "") : "None.");
}

export function showDecisions({ status, latest }) {
  const make = () => element("tr", element("td"), withNote("a"), element("td"), withNote("span"));
  fillRows(byId("latest"), latest, ({ seq }) => seq, make, (row, decision) => {
    const { seq, outcome, reason, bid, payment, time } = decision;
    const [number, bidder, asked, paid] = row.children;
    row.className = payment === null ? (["lapsed", "voided"].includes(outcome) ? "unpaid" : "") : "won";
    fillBidder(bidder, status.campaign, decision, moment(time));
    fill([number, asked, ...paid.children], [`${seq}`, amount(bid), payment === null ? outcome : amount(payment), reason]);
  });
  byId("latest").classList.toggle("long", latest.some(({ bid, payment }) => bid.length + (payment ?? "").length > 16));
  byId("no-decisions").hidden = latest.length > 0;
  write(byId("no-decisions"), status.last_seq ? "They are in the ledger." : "None yet.");
}

function storyOf({ time, offer, gateway, why, story }) {
  const heading = element("small", listed([moment(time), offer && `offer ${offer}`, gateway && `through ${gateway}`]));
  const moments = (story ?? []).map((step) => element("li", element("small", moment(step.time)), " ", step.event));
  return element("li", heading, element("p", why), element("ul", ...moments));
}

let latestLookup = 0;

// It is read once, and does not follow the campaign. A `user` of null ends it.
export async function lookUp(campaign, user, skip = 0) {
  const mine = ++latestLookup;
  byId("lookup").hidden = user === null;
  byId("older").hidden = true;
  if (!skip) byId("stories").replaceChildren();
  if (user === null) return;
  byId("end-lookup").href = linkTo({ campaign });
  if (!skip) write(byId("lookup-title"), "Bids");
  write(byId("lookup-note"), "Reading the journal…");
  if (!skip) byId("lookup").scrollIntoView({ block: "nearest" });
  const found = await load("user", { campaign, user, skip }, LOOKUP_PATIENCE_MS).catch(() => ({ error: "The auctioneer does not answer." }));
  if (mine !== latestLookup) return;
  write(byId("lookup-note"), found.error ?? `Latest first, as they stood at ${moment(Date.now())}.`);
  if (found.error) return;
  write(byId("lookup-title"), `Bids of ${found.user}`);
  byId("stories").append(...found.bids.map(storyOf));
  Object.assign(byId("older"), { hidden: !found.more, onclick: () => lookUp(campaign, user, skip + found.bids.length) });
}
