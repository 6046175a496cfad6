// Playing recordings, which the server sends in short excerpts as WAV, whatever their own format.

import { request } from "./api.js";

const EXCERPT_SECONDS = 60; // when playing on through a recording
const MAX_EXCERPT_SECONDS = 300;
const KEPT_EXCERPTS = 16;
const SLOW_RATE = 0.7;
const WAV_HEADER_BYTES = 44;

export class Player {
  audio = new Audio();
  #excerpts = new Map(); // promises, the least recently used first
  #current = null; // the excerpt that `audio` has, with the time to stop `at`
  #plays = 0;

  /** `onTime` gets the time in the recording while it plays, and null when it stops. */
  constructor(onTime, onError) {
    this.onError = onError;
    const tick = () => {
      this.#stopIfDue();
      onTime(this.isPlaying ? this.time : null);
      if (this.isPlaying) requestAnimationFrame(tick);
    };
    this.audio.onplay = tick;
    this.audio.ontimeupdate = () => this.#stopIfDue(); // a hidden tab has no animation frames
    this.audio.onended = () => {
      const { recording, end, at } = this.#current;
      if (end < Math.min(at, recording.duration) - 0.01) this.play(recording, end, at);
    };
  }

  get isPlaying() {
    return !this.audio.paused;
  }

  get time() {
    return this.#current ? this.#current.start + this.audio.currentTime : 0;
  }

  /** The time at which the current playing is to stop. It is Infinity when playing on. */
  get stopsAt() {
    return this.#current?.at;
  }

  get isSlow() {
    return this.audio.playbackRate < 1;
  }

  set isSlow(slow) {
    this.audio.defaultPlaybackRate = this.audio.playbackRate = slow ? SLOW_RATE : 1;
  }

  /** Promises {recording, start, end, url, samples}. Asking early makes it play at once later. */
  excerpt(recording, start, end) {
    start = Math.max(0, Math.min(start, recording.duration - 0.01));
    end = Math.min(end, recording.duration, start + MAX_EXCERPT_SECONDS - 1);
    const path = `recordings/${recording.id}/audio?start=${start.toFixed(3)}&end=${end.toFixed(3)}`;
    const promise = this.#excerpts.get(path) ?? Object.assign(load(path, { recording, start, end }), { recording, start, end });
    promise.catch(() => this.#excerpts.delete(path));
    this.#excerpts.delete(path);
    this.#excerpts.set(path, promise);
    if (this.#excerpts.size > KEPT_EXCERPTS) {
      const [[oldest, old]] = this.#excerpts;
      this.#excerpts.delete(oldest);
      old.then(({ url }) => URL.revokeObjectURL(url), () => {});
    }
    return promise;
  }

  async play(recording, from, to) {
    const turn = ++this.#plays;
    const covering = [...this.#excerpts.values()].findLast(
      (each) => each.recording.id === recording.id && each.start <= from + 0.001 && Math.min(to, from + 2, recording.duration) <= each.end + 0.001,
    );
    try {
      const excerpt = await (covering ?? this.excerpt(recording, from, from + EXCERPT_SECONDS));
      if (turn !== this.#plays) return;
      if (this.#current?.url !== excerpt.url) this.audio.src = excerpt.url;
      this.#current = { ...excerpt, at: to };
      if (!this.audio.readyState) await new Promise((resolve) => (this.audio.onloadedmetadata = resolve));
      if (turn !== this.#plays) return;
      this.audio.currentTime = Math.max(0, from - excerpt.start);
      if (excerpt.end < Math.min(to, recording.duration)) this.excerpt(recording, excerpt.end, excerpt.end + EXCERPT_SECONDS);
      await this.audio.play();
    } catch (error) {
      if (error.name !== "AbortError") this.onError(error);
    }
  }

  pause() {
    this.#plays++;
    this.audio.pause();
  }

  #stopIfDue() {
    if (this.isPlaying && this.time >= this.#current.at) this.audio.pause();
  }
}

async function load(path, place) {
  const bytes = await (await request(path)).arrayBuffer();
  const url = URL.createObjectURL(new Blob([bytes], { type: "audio/wav" }));
  return { ...place, url, samples: new Int16Array(bytes, WAV_HEADER_BYTES) };
}
