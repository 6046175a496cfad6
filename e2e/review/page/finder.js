// Searching all of the project's text, and replacing a phrase everywhere.

import { getJson } from "./api.js";
import { TranscriptView } from "./transcript.js";

export class Finder {
  #chosen = 0;

  /** `onOpen` gets a segment's id. `onReplace` gets the old and the new words, and promises the server's answer. */
  constructor(ui, { onOpen, onReplace, onError }) {
    this.ui = ui;
    this.view = new TranscriptView(ui.found, (_, segment) => onOpen(segment.id));
    ui.search.onsubmit = (event) => {
      event.preventDefault();
      this.#search().catch(onError);
    };
    ui.replace.onsubmit = async (event) => {
      event.preventDefault();
      const result = ui.phrase.reportValidity() && (await onReplace(ui.phrase.value, ui.replacement.value));
      if (!result) return;
      this.view.show(result.segments.slice(0, 100));
      ui.count.textContent = `Replaced in ${segmentCount(result.segments.length)}, and in later drafts too. Undo takes it back.`;
    };
    ui.found.onfocus = () => this.#choose(this.#chosen);
    ui.found.onkeydown = (event) => {
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key], segment = this.view.segments[this.#chosen];
      if (step) this.#choose(this.#chosen + step);
      else if (event.key === "Enter" && segment) onOpen(segment.id);
      else return;
      event.preventDefault();
    };
    ui.close.onclick = () => this.close();
    ui.finder.onkeydown = (event) => {
      if (event.key !== "Escape" || event.isComposing) return;
      event.preventDefault();
      this.close();
    };
  }

  /** Opens the panel, with the words that are selected in the text. */
  open() {
    const { finder, phrase, text } = this.ui;
    finder.hidden = false;
    phrase.value = text.value.slice(text.selectionStart, text.selectionEnd).trim() || phrase.value;
    phrase.focus();
    phrase.select();
  }

  close() {
    this.ui.finder.hidden = true;
    this.ui.text.focus();
  }

  async #search() {
    const { count, segments } = await getJson(`search?phrase=${encodeURIComponent(this.ui.phrase.value)}`);
    this.#chosen = 0;
    this.view.show(segments);
    const shown = count > segments.length ? ` The first ${segments.length} are shown.` : "";
    this.ui.count.textContent = `Found as whole words in ${segmentCount(count)}.${shown}`;
  }

  #choose(position) {
    const { segments } = this.view;
    this.#chosen = Math.max(0, Math.min(position, segments.length - 1));
    this.view.select(segments[this.#chosen]?.id)?.scrollIntoView({ block: "nearest" });
  }
}

const segmentCount = (count) => (count === 1 ? "1 segment" : `${count.toLocaleString("en")} segments`);
