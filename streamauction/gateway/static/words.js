// Figures as a person reads them. Names and messages come from others, so they are only ever text.

export const byId = (id) => document.getElementById(id);

// Empty text hides its element. Writing the same text again would make a screen reader repeat it.
export function write(node, text) {
  if (node.textContent !== (text || "")) node.textContent = text || "";
  node.hidden = !text;
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// Rounded down, as payments are. A price under the smallest coin keeps one more digit.
export function priceText(price, decimals) {
  const digits = price >= 10 ** -(decimals + 1) && price < 10 ** -decimals ? decimals + 1 : decimals;
  return (Math.floor(price * 10 ** digits + 1e-6) / 10 ** digits).toFixed(digits);
}

// Totals stay the gateway's own text, as a float could change their last digit.
export function earnedText(earned, terms) {
  const totals = Object.entries(earned).map(([currency, total]) => `${total} ${currency}`);
  return totals.join(" + ") || (terms ? `${priceText(0, terms.decimals)} ${terms.currency}` : "nothing yet");
}

// What was typed, as an amount for the gateway, or null. Many keyboards offer only a comma.
export function typedAmount(text, decimals) {
  const amount = text.trim().replace(",", ".");
  // Where no coin has three digits, 1,000 may mean one or a thousand.
  const isAmbiguous = decimals < 3 && /^[1-9]\d{0,2}\.\d{3}$/.test(amount);
  return !isAmbiguous && /^(\d{1,9}\.?\d{0,9}|\.\d{1,9})$/.test(amount) ? amount : null;
}

export function amountText(amount, decimals) {
  return Number(amount).toFixed(Math.max(decimals, `${amount}`.split(".")[1]?.replace(/0+$/, "").length ?? 0));
}

export function moment(time) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? {} : { day: "numeric", month: "short" };
  return date.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit" });
}

export function secondsOf(duration) {
  return parseFloat(duration) * { s: 1, m: 60, h: 3600, d: 86_400 }[duration.at(-1)];
}

export function lengthText(seconds) {
  const [size, unit] = [
    [86_400, "day"],
    [3600, "hour"],
    [60, "minute"],
  ].find(([size]) => seconds >= 2 * size) ?? [1, "second"];
  return counted(Math.round(seconds / size), unit);
}

export function wayText([east, north]) {
  const metres = Math.hypot(east, north);
  const points = ["north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"];
  const distance =
    metres < 975
      ? `${Math.max(Math.round(metres / 50), 1) * 50} m`
      : `${(metres / 1000).toFixed(metres < 10_000 ? 1 : 0)} km`;
  return `${distance} ${points.at(Math.round(Math.atan2(east, north) / (Math.PI / 4)))}`;
}
