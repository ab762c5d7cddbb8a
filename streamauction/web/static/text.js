// Names come from users, so they are only ever set as textContent.

export const byId = (id) => document.getElementById(id);
export const element = (tag) => document.createElement(tag);
export const count = (number) => number.toLocaleString("en");
// Amounts stay text, as a float could change their last digit.
export const amount = (text) => text.replace(/\d+/, (whole) => count(BigInt(whole)));

const DAY = { year: "numeric", month: "short", day: "numeric" };
const MINUTE = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", timeZoneName: "short" };

// In the reader's zone, which it names. A time of today has its seconds in place of a date.
export function moment(time) {
  const date = new Date(time);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { ...MINUTE, ...(today ? { second: "2-digit" } : DAY) });
}

// Writing the same text again would drop the reader's selection.
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rows are reused, so that a click or the keyboard's focus survives a refresh.
export function fillRows(parent, items, make, fill) {
  while (parent.children.length > items.length) parent.lastChild.remove();
  items.forEach((item, index) => fill(parent.children[index] ?? parent.appendChild(make()), item));
}
