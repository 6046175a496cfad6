// The queue of recordings. Each has a row that says how far it is, and offers what can be done with it.

import { clock, element } from "./transcript.js";

export class Jobs {
  #queue = Promise.resolve();

  /**
   * `transcribe(job, signal, onProgress)` promises a job's result. `onShow` gets a job whose transcript is to be
   * shown, and `onRemove` one that is taken off the list.
   */
  constructor(list, handlers) {
    this.list = list;
    this.handlers = handlers;
  }

  /** Whether closing the page would lose work, or speech that exists only here. */
  get isBusy() {
    return [...this.list.children].some(({ job }) => !job.result && (job.controller || job.isRecorded));
  }

  /** A job is {name, audio}. It has `isRecorded` if it was spoken here, and a `result` if it is done. */
  add(job) {
    job.row = element("li", { className: "row", job });
    this.list.append(job.row);
    if (job.result) this.#showDone(job);
    else this.#enqueue(job);
  }

  #enqueue(job) {
    const { signal } = (job.controller = new AbortController());
    const cancel = button("Cancel", () => {
      job.controller.abort();
      this.#showStopped(job, "Cancelled.");
    });
    const note = this.#draw(job, "Waiting.", cancel);
    this.#queue = this.#queue.then(async () => {
      if (signal.aborted) return;
      note.textContent = "Sending…";
      try {
        job.result = await this.handlers.transcribe(job, signal, (progress) => (note.textContent = describe(progress)));
        this.#showDone(job);
        this.handlers.onShow(job);
      } catch (error) {
        if (!signal.aborted) this.#showStopped(job, error.message).classList.add("error");
      }
    });
  }

  #showDone(job) {
    const text = job.result.text ? "Done." : "No speech was found.";
    this.#draw(job, text, button("Show", () => this.handlers.onShow(job)), ...this.#lastActions(job));
  }

  #showStopped(job, cause) {
    job.controller = null;
    return this.#draw(job, cause, button("Send again", () => this.#enqueue(job)), ...this.#lastActions(job));
  }

  #lastActions(job) {
    const remove = button("Remove", () => {
      job.row.remove();
      this.handlers.onRemove(job);
    });
    if (!job.isRecorded) return [remove];
    job.url ??= URL.createObjectURL(job.audio);
    return [element("a", { className: "button", href: job.url, download: job.name }, "Save the audio"), remove];
  }

  #draw(job, text, ...actions) {
    const note = element("span", { className: "note" }, text);
    job.row.replaceChildren(element("bdi", {}, job.name), note, ...actions);
    return note;
  }
}

const button = (label, onclick) => element("button", { onclick }, label);

function describe({ seconds, total_seconds, seconds_left }) {
  const left = seconds_left ? `, about ${clock(seconds_left)} left` : "";
  return `Transcribed ${clock(seconds)} of ${clock(total_seconds)}${left}.`;
}
