// The lists: campaigns, open awards and decisions.
import { amount, byId, count, element, fillRows, moment, write } from "./text.js";

const rowOf = (columns) => () => {
  const row = element("tr");
  row.append(...Array.from({ length: columns }, () => element("td")));
  return row;
};
const fillCells = (row, texts) => texts.forEach((text, index) => write(row.children[index], text));

export function showCampaigns(campaigns, chosen) {
  const make = () => {
    const item = element("li");
    item.appendChild(element("a")).append(element("strong"), element("small"), element("small"));
    return item;
  };
  fillRows(byId("campaigns"), campaigns, make, ({ firstChild: link }, { name, status }) => {
    const [spend, utility] = status.deliver_within ? ["paid", "utility"] : ["owed", "promised utility"];
    link.href = `#${new URLSearchParams({ campaign: status.campaign })}`;
    link.setAttribute("aria-current", status.campaign === chosen);
    fillCells(link, [
      name,
      `${status.phase} · ${spend} ${amount(status.spend)}`,
      `${utility} ${amount(status.utility)} ${status.currency}`,
    ]);
  });
}

export function showAwards({ status, awards }) {
  fillRows(byId("open-awards"), awards, rowOf(3), (row, { user, reserved, deliver_by }) => {
    fillCells(row, [user, amount(reserved), moment(deliver_by)]);
  });
  const more = status.open_awards - awards.length;
  write(byId("more-awards"), awards.length ? (more ? `and ${count(more)} due later` : "") : "None.");
}

export function showDecisions({ status, latest }) {
  fillRows(byId("latest"), latest, rowOf(4), (row, { seq, user, outcome, bid, payment, time }) => {
    row.className = payment === null ? (["lapsed", "voided"].includes(outcome) ? "unpaid" : "") : "won";
    row.title = `Decision ${seq}, at ${moment(time)}`;
    const paid = payment === null ? outcome : amount(payment) + (outcome === "won" ? "" : ` ${outcome}`);
    fillCells(row, [`${seq}`, user, amount(bid), paid]);
  });
  byId("no-decisions").hidden = latest.length > 0;
  write(byId("no-decisions"), status.last_seq ? "They are in the ledger." : "None yet.");
}
