// The sheets that slide over the map: what is collected, what was earned, and questions.
import { OFFSET_DB } from "./sensors.js";
import { byId, counted, earnedText, lengthText, moment, secondsOf, write } from "./words.js";

function answerTo(sheet) {
  sheet.returnValue = "";
  sheet.showModal();
  return new Promise((resolve) =>
    sheet.addEventListener("close", () => resolve(sheet.returnValue === "yes"), { once: true }),
  );
}

function element(tag, ...content) {
  const node = document.createElement(tag);
  node.append(...content);
  return node;
}

function writeContact({ contact }) {
  for (const node of document.querySelectorAll(".contact")) write(node, contact ?? "whoever invited you");
}

export function confirmed(title, text, yes) {
  for (const [part, words] of Object.entries({ title, text, yes })) write(byId(`question-${part}`), words);
  return answerTo(byId("question"));
}

export function consents({ me, settings }, { campaign, readings }) {
  const { quantity } = readings;
  const keptS = secondsOf(readings.max_age) + settings.keep_unbought;
  writeContact(settings);
  write(byId("hello"), `Hello, ${me.name}`);
  write(
    byId("purpose"),
    `The campaign “${campaign}” pays you ${quantity ? `to measure ${quantity} in` : "to visit"} the cells on its map. This is what it collects:`,
  );
  write(byId("offset"), `Your phone is not calibrated: the level is its own (dBFS) plus an assumed ${OFFSET_DB} dB.`);
  write(byId("unbought"), `The others are deleted after about ${lengthText(keptS)}.`);
  write(
    byId("tiles-note"),
    settings.tiles && `The streets come from ${new URL(settings.tiles.url).host}, which also learns where you look.`,
  );
  document.querySelector("#consent .noise").hidden = quantity !== "noise";
  return answerTo(byId("consent"));
}

let shownTrips = null;

export function writeAccount({ me, settings, token }, terms) {
  writeContact(settings);
  write(byId("account-name"), `${me.name}, you have earned`);
  write(byId("total"), earnedText(me.earned, terms));
  write(byId("user"), me.user);
  for (const app of ["osmand", "sensorlogger"]) write(byId(app), new URL(`${app}/${token}`, location).href);
  const content = JSON.stringify([me.trips, me.notices]);
  if (content === shownTrips) return;
  shownTrips = content;
  byId("unpaid").hidden = !me.notices.length;
  byId("no-trips").hidden = me.trips.length > 0;
  byId("notices").replaceChildren(
    ...me.notices.map(({ campaign, message, readings }) =>
      element(
        "li",
        message,
        " ",
        element("small", [readings && `${counted(readings, "reading")} today`, campaign].filter(Boolean).join(" · ")),
      ),
    ),
  );
  byId("trips").replaceChildren(
    ...me.trips.map((trip) => {
      const title = element("b", `${trip.kind === "ride" ? "Ride" : "Trip"}, ${counted(trip.cells.length, "cell")}`);
      const amount = element("strong", trip.payment === null ? "" : `+${trip.payment} ${trip.currency}`);
      const item = element(
        "li",
        title,
        amount,
        element("p", trip.fate),
        element("small", `${moment(trip.time)} · ${trip.campaign}`),
      );
      item.dataset.state = trip.state;
      return item;
    }),
  );
}
