// The phone's position, microphone and screen. Sound never leaves this file but as one number.

// A microphone gives decibels below its own full scale. This is the offset that trackers get too.
export const OFFSET_DB = 100;
const FIX_AGE_MAX_MS = 10_000;
const ASK_AGAIN_MS = 4000;

export class Locator {
  // The latest {place, accuracy}, however old.
  last = null;
  isDenied = false;
  #watch = null;
  #fixedAt = -Infinity;
  #asking;
  #answer = Promise.resolve();
  #settle = null;

  constructor(onChange) {
    this.onChange = onChange;
  }

  get fix() {
    return performance.now() - this.#fixedAt < FIX_AGE_MAX_MS ? this.last : null;
  }

  // Ends when the person has allowed or refused it, or the phone has failed to find itself.
  start() {
    this.stop();
    if (!this.#settle) this.#answer = new Promise((resolve) => (this.#settle = resolve));
    const heard = (isDenied) => {
      this.isDenied = isDenied;
      this.#settle?.();
      this.#settle = null;
      this.onChange();
    };
    const found = ({ coords }) => {
      this.last = { place: [coords.latitude, coords.longitude], accuracy: coords.accuracy };
      this.#fixedAt = performance.now();
      // A phone that stands still may report nothing, just as one that has lost the sky does.
      clearTimeout(this.#asking);
      this.#asking = setTimeout(() => this.start(), ASK_AGAIN_MS);
      heard(false);
    };
    const failed = (error) => heard(error.code === error.PERMISSION_DENIED);
    this.#watch = navigator.geolocation.watchPosition(found, failed, {
      enableHighAccuracy: true,
      maximumAge: 0,
      timeout: 20_000,
    });
    return this.#answer;
  }

  stop() {
    clearTimeout(this.#asking);
    if (this.#watch !== null) navigator.geolocation.clearWatch(this.#watch);
    this.#watch = null;
  }
}

export class Microphone {
  // Some phones will not turn their sound processing off.
  isProcessed = false;
  #context = null;
  #track = null;
  #analyser = null;
  #samples = new Float32Array(32_768);

  async start() {
    this.stop();
    // Made before any wait, as Safari lets it run only within the person's tap.
    const context = (this.#context = new AudioContext());
    // With these on, a step of 20 dB is read as 15.
    const processing = { autoGainControl: false, noiseSuppression: false, echoCancellation: false };
    const stream = await navigator.mediaDevices.getUserMedia({ audio: processing });
    const [track] = stream.getAudioTracks();
    if (this.#context !== context) return track.stop();
    this.#track = track;
    this.isProcessed = Object.keys(processing).some((name) => track.getSettings()[name]);
    this.#analyser = new AnalyserNode(context, { fftSize: this.#samples.length });
    context.createMediaStreamSource(stream).connect(this.#analyser);
    context.resume();
  }

  stop() {
    this.#track?.stop();
    this.#context?.close();
    this.#context = this.#track = this.#analyser = null;
  }

  // False while a call or another app has it, or until a tap after a reload.
  get isLive() {
    return this.#context?.state === "running" && this.#track?.readyState === "live" && !this.#track.muted;
  }

  // The level of the last two thirds of a second, in dB, or null if there is no whole sound.
  level() {
    if (!this.isLive) return null;
    this.#analyser.getFloatTimeDomainData(this.#samples);
    // Just after the start, the older part is still empty, and would pass for quiet.
    if (this.#samples.subarray(0, 512).every((sample) => sample === 0)) return null;
    let [sum, squares] = [0, 0];
    for (const sample of this.#samples) [sum, squares] = [sum + sample, squares + sample * sample];
    const power = squares / this.#samples.length - (sum / this.#samples.length) ** 2;
    return power > 0 ? 10 * Math.log10(power) + OFFSET_DB : null;
  }
}

// A browser gives no position with the screen off. The lock is lost whenever the page is hidden.
export class ScreenLock {
  hasFailed = false;
  #isWanted = false;
  #lock = null;

  async hold() {
    this.#isWanted = true;
    const lock = await navigator.wakeLock?.request("screen").catch(() => null);
    this.hasFailed = !lock;
    this.#lock?.release();
    this.#lock = lock;
    if (!this.#isWanted) this.release();
  }

  release() {
    this.#isWanted = false;
    this.#lock?.release();
    this.#lock = null;
  }
}
