// What the page knows of the segments: their context and audio, fetched ahead so that the next one is ready.

import { getJson } from "./api.js";

const CONTEXT_SECONDS = 2; // of audio on each side of a segment
const KEPT_SEGMENTS = 16;

export class Segments {
  #loads = new Map(); // promises of {segment, before, after, recording, speakers, history}
  #saved = new Map(); // the server's answers to edits, which are newer than a request that was under way

  constructor(player) {
    this.player = player;
  }

  async details(id) {
    const load = this.#loads.get(id) ?? getJson(`segments/${id}`);
    this.#loads.delete(id);
    this.#loads.set(id, load);
    if (this.#loads.size > KEPT_SEGMENTS) this.#loads.delete(this.#loads.keys().next().value);
    try {
      return this.withSavedEdits(await load);
    } catch (error) {
      this.#loads.delete(id);
      throw error;
    }
  }

  withSavedEdits(details) {
    for (const name of ["segment", "before", "after"]) details[name] = this.#saved.get(details[name]?.id) ?? details[name];
    return details;
  }

  audio({ recording, segment }) {
    return this.player.excerpt(recording, segment.start - CONTEXT_SECONDS, segment.end + CONTEXT_SECONDS);
  }

  async prefetch(ids) {
    for (const id of ids) await this.details(id).then((details) => this.audio(details)).catch(() => {});
  }

  noteSaved(segments) {
    for (const segment of segments) this.#saved.set(segment.id, segment);
  }

  /** After an edit that changes neighbours, or a change by someone else, everything is fetched anew. */
  forget() {
    this.#loads.clear();
    this.#saved.clear();
  }
}
