// Saving. An edit stays in the browser's storage until the server has written it to its disk, so neither a
// closed tab nor a stopped server loses one. The server applies an edit once, however often it is sent.

import { postJson } from "./api.js";

const TYPING_PAUSE_MS = 400;
const RETRY_MS = 1000;

const randomId = () => [...crypto.getRandomValues(new Uint32Array(4))].map((part) => part.toString(36)).join("");

export class Outbox {
  /** Why the waiting edits cannot be saved now, if so. */
  failure = null;
  #waiting = []; // each is {key, edit}, and may have `isSent` and `resolve`
  #sending = null;
  #timer;
  #count = 0;

  /**
   * `handlers` has onChange(), onSaved(result, edit) and onRefused(error, edit, forget). A refused edit stays
   * in storage until `forget` is called.
   */
  constructor(project, handlers) {
    this.project = project;
    this.handlers = handlers;
    this.editor = randomId(); // a duplicated tab copies sessionStorage, so each load is an editor of its own
    this.prefix = `e2e-review ${project} `;
  }

  get isEmpty() {
    return !this.#waiting.length;
  }

  /** Sends what an earlier or another tab left unsaved. */
  resume() {
    for (const key of storedKeys().filter((key) => key.startsWith(this.prefix)).sort()) {
      this.#waiting.push({ key, edit: JSON.parse(localStorage.getItem(key)), isSent: true });
    }
    return this.settled();
  }

  /** The edits of a segment that the server does not have yet, oldest first. */
  waitingFor(id) {
    return this.#waiting.map(({ edit }) => edit).filter((edit) => edit.segment === id);
  }

  /** Adds an edit, and promises the answer, or null if it is refused. Typing is sent when it pauses. */
  add(action, segment, fields = {}) {
    const last = this.#waiting.at(-1);
    const continuesTyping = last && !last.isSent && last.edit.action === "write" && last.edit.segment === segment?.id;
    if (continuesTyping && ["write", "accept"].includes(action)) this.#waiting.pop();
    const target = segment && { segment: segment.id, revision: this.waitingFor(segment.id).at(-1)?.id ?? segment.revision };
    const edit = { project: this.project, id: randomId(), editor: this.editor, action, ...target, ...fields };
    const entry = { key: `${this.prefix}${Date.now()} ${String(this.#count++).padStart(9, "0")} ${edit.id}`, edit };
    const answer = new Promise((resolve) => (entry.resolve = resolve));
    store(entry.key, JSON.stringify(edit));
    if (last && this.#waiting.at(-1) !== last) store(last.key, null);
    this.#waiting.push(entry);
    clearTimeout(this.#timer);
    if (action === "write") this.#timer = setTimeout(() => this.settled(), TYPING_PAUSE_MS);
    else this.settled();
    this.handlers.onChange();
    return answer;
  }

  /** Sends all that is waiting. The promise is kept when that is saved, or when the server fails. */
  settled() {
    const sendAll = async () => {
      await null; // so that `#sending` is set before it is cleared
      try {
        while (this.#waiting.length && (await this.#sendFirst()));
      } finally {
        this.#sending = null;
      }
    };
    return (this.#sending ??= sendAll());
  }

  /** Returns false if the edit has to be sent again later. */
  async #sendFirst() {
    const entry = this.#waiting[0], forget = () => store(entry.key, null);
    entry.isSent = true;
    let result = null, refusal = null;
    try {
      result = await postJson("edits", entry.edit);
    } catch (error) {
      if (![400, 409, 413].includes(error.status)) {
        this.failure = error;
        this.#timer = setTimeout(() => this.settled(), RETRY_MS);
        this.handlers.onChange();
        return false;
      }
      refusal = error;
    }
    this.#waiting.shift();
    this.failure = null;
    if (refusal) {
      this.handlers.onRefused(refusal, entry.edit, forget);
    } else {
      forget();
      this.handlers.onSaved(result, entry.edit);
    }
    entry.resolve?.(result);
    this.handlers.onChange();
    return true;
  }
}

/** Whether unsaved edits would outlive this tab. A browser may refuse storage, or it may be full. */
export let canKeepEdits = true;

function storedKeys() {
  try {
    return Object.keys(localStorage);
  } catch {
    return [];
  }
}

function store(key, value) {
  try {
    if (value === null) localStorage.removeItem(key);
    else localStorage.setItem(key, value);
  } catch {
    canKeepEdits = false;
  }
}
