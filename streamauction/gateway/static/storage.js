// What the phone keeps through a reload: small notes, the cells it has seen, and unsent readings.

const NAME = "streamauction-1"; // The number is the format's version.
const READINGS_MAX = 100_000;
// By then no campaign wants them, and a person who left the phone has left no track on it.
const READINGS_KEPT_MS = 30 * 86_400_000;

let isForgotten = false;

// Reads and writes like an object. Each property is stored as soon as it is assigned.
export const notes = new Proxy(
  {},
  {
    get(held, key) {
      if (!(key in held)) {
        try {
          held[key] = JSON.parse(localStorage.getItem(`${NAME}.${key}`));
        } catch {
          held[key] = null;
        }
      }
      return held[key];
    },
    set(held, key, value) {
      held[key] = value;
      try {
        if (!isForgotten) localStorage.setItem(`${NAME}.${key}`, JSON.stringify(value));
      } catch {
        // With storage blocked or full, the note still holds until the page is closed.
      }
      return true;
    },
  },
);

let opening = null;

// Browsers close the database under a page that slept, so it is opened again when needed.
function database() {
  return (opening ??= new Promise((resolve, reject) => {
    const request = indexedDB.open(NAME);
    request.onupgradeneeded = () => {
      request.result
        .createObjectStore("readings", { keyPath: ["user", "campaign", "reading.time"] })
        .createIndex("time", "reading.time");
      request.result.createObjectStore("areas");
    };
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  }));
}

async function within(table, act, mode = "readwrite") {
  try {
    const transaction = (await database()).transaction(table, mode);
    const request = act(transaction.objectStore(table));
    return await new Promise((resolve, reject) => {
      transaction.oncomplete = () => resolve(request?.result);
      transaction.onabort = () => reject(transaction.error);
    });
  } catch (error) {
    opening = null;
    throw error;
  }
}

// Cells can be fetched again, so a failure to keep them is no error.
export const keptArea = (campaign) => within("areas", (areas) => areas.get(campaign), "readonly").catch(() => null);
export const keepArea = (campaign, area) => within("areas", (areas) => areas.put(area, campaign)).catch(() => null);

// Another tab has signed out, or has opened another invitation.
export function onTokenChanged(act) {
  addEventListener("storage", ({ key }) => {
    if (key !== `${NAME}.token`) return;
    isForgotten = true;
    act();
  });
}

export async function forgetEverything() {
  isForgotten = true;
  await Promise.allSettled(["readings", "areas"].map((table) => within(table, (rows) => rows.clear())));
  for (const key of Object.keys(localStorage)) if (key.startsWith(NAME)) localStorage.removeItem(key);
}

// One person's readings that the gateway has not yet confirmed. A new invitation finds them again.
export class Outbox {
  count = 0;
  isBroken = false;

  constructor(user) {
    this.user = user;
    this.ready = within("readings", (rows) => {
      const old = IDBKeyRange.upperBound(new Date(Date.now() - READINGS_KEPT_MS).toISOString());
      rows.index("time").getAllKeys(old).onsuccess = ({ target }) => target.result.forEach((key) => rows.delete(key));
    }).then(
      () => this.#change(() => {}),
      () => (this.isBroken = true),
    );
  }

  get isFull() {
    return this.count >= READINGS_MAX;
  }

  add(campaign, reading) {
    return this.#change((rows) => rows.put({ user: this.user, campaign, reading }));
  }

  // The oldest readings of one campaign, or null.
  async batch(most) {
    if (!this.count) return null;
    const rows = await within("readings", (all) => all.getAll(this.#mine(), most), "readonly");
    if (!rows.length) {
      this.count = 0; // Another tab has sent them.
      return null;
    }
    const { campaign } = rows[0];
    return { campaign, readings: rows.filter((row) => row.campaign === campaign).map((row) => row.reading) };
  }

  remove({ campaign, readings }) {
    return this.#change((rows) => readings.forEach(({ time }) => rows.delete([this.user, campaign, time])));
  }

  #mine() {
    return IDBKeyRange.bound([this.user], [this.user, []]);
  }

  async #change(act) {
    try {
      this.count = await within("readings", (rows) => {
        act(rows);
        return rows.count(this.#mine());
      });
      this.isBroken = false;
    } catch {
      this.isBroken = true;
    }
  }
}
