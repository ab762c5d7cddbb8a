// Keeps the page's own files, so that it opens with no signal. It never touches the API.

const CACHE = "streamauction-page";
const FILES = [
  "./",
  "phone.css",
  "phone.js",
  "account.js",
  "area.js",
  "link.js",
  "map.js",
  "panels.js",
  "recorder.js",
  "sensors.js",
  "storage.js",
  "words.js",
];
// A weak signal is worse than none: it neither answers nor fails.
const PATIENCE_MS = 3000;
// After one file has failed, the rest of the page does not wait for the network either.
const AWAY_MS = 20_000;

const addresses = new Set(FILES.map((file) => new URL(file, location).href));

let failedAt = -Infinity;

async function newest(address) {
  const cache = await caches.open(CACHE);
  const kept = await cache.match(address);
  if (kept && performance.now() - failedAt < AWAY_MS) return kept;
  try {
    const response = await fetch(address, { signal: kept && AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) return kept ?? response;
    await cache.put(address, response.clone());
    return response;
  } catch {
    failedAt = performance.now();
    return kept ?? Response.error();
  }
}

addEventListener("install", (event) => {
  event.waitUntil(
    caches
      .open(CACHE)
      .then((cache) => cache.addAll(FILES))
      .then(() => skipWaiting()),
  );
});
addEventListener("activate", (event) => event.waitUntil(clients.claim()));
addEventListener("fetch", (event) => {
  const [address] = event.request.url.split(/[?#]/);
  if (addresses.has(address)) event.respondWith(newest(address));
});
