// What the page's parts share. Names come from users, so they are only ever set as textContent.

export const byId = (id) => document.getElementById(id);
export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

export const listed = (parts, separator = " · ") => parts.filter(Boolean).join(separator);
export const linkTo = (query) => `#${new URLSearchParams(query)}`;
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

// A row stays with its item, so that a click or the keyboard's focus survives a refresh.
export function fillRows(parent, items, keyOf, make, fill) {
  const focused = document.activeElement;
  const wanted = new Set(items.map(keyOf));
  const rows = new Map();
  for (const row of [...parent.children]) {
    if (wanted.has(row.key)) rows.set(row.key, row);
    else row.remove();
  }
  items.forEach((item, index) => {
    const row = rows.get(keyOf(item)) ?? Object.assign(make(), { key: keyOf(item) });
    if (parent.children[index] !== row) parent.insertBefore(row, parent.children[index] ?? null);
    fill(row, item);
  });
  if (focused !== document.activeElement && parent.contains(focused)) focused.focus({ preventScroll: true });
}

export async function load(route, query, patienceMs = 10_000) {
  const response = await fetch(`page/${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(patienceMs) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}
