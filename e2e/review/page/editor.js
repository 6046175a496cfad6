// The panel in which one segment is heard and corrected.

import { clock, element, TranscriptView } from "./transcript.js";
import { Waveform } from "./waveform.js";

export class Editor {
  /** What `Segments.details` gave for the open segment, or null. */
  details = null;

  constructor(ui, { player, segments, outbox, onMove, onError }) {
    Object.assign(this, { ui, player, segments, outbox, onError });
    const playFrom = (time, segment = this.segment) => this.#play(time, Math.max(segment.end, this.segment.end));
    this.context = new TranscriptView(ui.context, playFrom);
    this.waveform = new Waveform(ui.waveform, (time) => playFrom(time, { end: time + 2 }), onMove);
    ui.text.oninput = ui.speaker.oninput = () => {
      outbox.add("write", this.segment, this.written);
      this.#offerRenaming();
    };
  }

  get segment() {
    return this.details?.segment;
  }

  get written() {
    return { text: this.ui.text.value, speaker: this.ui.speaker.value };
  }

  /** Shows a segment, with whatever was typed for it and is still waiting to be saved. */
  show(details) {
    const { ui } = this, { segment, recording } = (this.details = details);
    const written = this.outbox.waitingFor(segment.id).findLast((edit) => "text" in edit) ?? segment;
    ui.editor.hidden = false;
    if (ui.text.value !== written.text) ui.text.value = written.text;
    ui.speaker.value = written.speaker ?? "";
    this.formerSpeaker = written.speaker?.trim();
    ui.text.lang = ui.context.lang = recording.language ?? "";
    ui.source.textContent = recording.name;
    ui.speakers.replaceChildren(...details.speakers.map((value) => element("option", { value })));
    ui.history.replaceChildren(...details.history.map(({ text, model, time }) => {
      const origin = model ? `Draft by ${model}` : `Until ${new Date(time).toLocaleString()}`;
      return element("li", {}, element("span", { className: "note" }, `${origin}: `), element("bdi", {}, text));
    }));
    this.#offerRenaming();
    this.refresh();
    this.waveform.show(null, segment);
    this.segments.audio(details).then((excerpt) => this.details === details && this.waveform.show(excerpt, this.segment), this.onError);
  }

  hide() {
    this.details = null;
    this.ui.editor.hidden = true;
    this.player.pause();
  }

  /** Draws what the server has, and leaves the fields alone, since typing may have gone on. */
  refresh() {
    if (!this.details) return;
    const { before, segment, after } = this.segments.withSavedEdits(this.details);
    this.context.show([before, segment, after].filter(Boolean));
    this.context.select(segment.id);
    const sample = segment.split === "train" ? "" : " This one is in the random sample that measures the model.";
    this.ui.place.textContent = `at ${clock(segment.start)}, ${(segment.end - segment.start).toFixed(1)} s long.${sample}`;
  }

  follow(time) {
    this.context.follow(time);
    this.waveform.draw(time);
  }

  replay() {
    this.#play(this.segment.start, this.segment.end);
  }

  /** Pauses, or goes on from a little before the pause. After the end, it starts again. */
  togglePlay() {
    const { start, end } = this.segment, { time } = this.player;
    if (this.player.isPlaying) this.player.pause();
    else this.#play(start < time && time < end - 0.05 ? Math.max(start, time - 0.5) : start, end);
  }

  playFromCursor() {
    const { start, end, words } = this.segment;
    let letters = this.ui.text.value.slice(0, this.ui.text.selectionStart).replace(/\s/g, "").length;
    const word = words.find(({ text }) => (letters -= text.length) < 0) ?? words.at(-1);
    this.#play(Math.max(start, (word?.start ?? start) - 0.1), end);
  }

  #play(from, to) {
    this.player.play(this.details.recording, from, to);
  }

  #offerRenaming() {
    const name = this.ui.speaker.value.trim();
    this.ui.renaming.hidden = !(this.formerSpeaker && name && name !== this.formerSpeaker);
    this.ui.former.textContent = this.formerSpeaker;
  }
}
