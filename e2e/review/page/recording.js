// The view of a whole recording in order, and its export.

import { getJson, request } from "./api.js";
import { clock, element, TranscriptView } from "./transcript.js";

export class RecordingView {
  #recordings = [];
  #formats;

  /** `onPlay` gets a time and a segment. `onChoose` gets the first segment of a newly chosen recording. */
  constructor(ui, formats, { onPlay, onChoose, isSaved, onError }) {
    this.ui = ui;
    this.#formats = formats;
    this.view = new TranscriptView(ui.transcript, onPlay);
    ui.format.replaceChildren(...Object.keys(formats).map((value) => element("option", { value }, value)));
    ui.recordings.onchange = () => this.load(Number(ui.recordings.value)).then(() => onChoose(this.view.segments[0]), onError);
    ui.export.onclick = () => (isSaved() ? this.#export().catch(onError) : onError(new Error("Wait until your edits are saved.")));
  }

  get isOpen() {
    return !this.ui.whole.hidden;
  }

  get recording() {
    return this.#recordings.find(({ id }) => id === Number(this.ui.recordings.value));
  }

  /** Shows the recording with this id, or else the first. */
  async open(id) {
    this.#recordings = await getJson("recordings");
    const options = this.#recordings.map(({ id, name, duration }) => element("option", { value: id }, `${name} (${clock(duration)})`));
    this.ui.recordings.replaceChildren(...options);
    await this.load(id ?? this.#recordings[0].id);
    this.ui.whole.hidden = false;
  }

  close() {
    this.ui.whole.hidden = true;
    this.view.show([]);
  }

  async load(id) {
    const segments = await getJson(`recordings/${id}`);
    this.ui.recordings.value = id;
    this.ui.transcript.lang = this.recording?.language ?? "";
    this.view.show(segments);
  }

  select(id) {
    this.#reveal(this.view.select(id));
  }

  follow(time) {
    if (this.isOpen) this.#reveal(this.view.follow(time)?.closest("p"));
  }

  /** Scrolls the list to a paragraph that has just become the current one. The page itself stays still. */
  #reveal(paragraph) {
    if (!paragraph || paragraph === this.revealed) return;
    this.revealed = paragraph;
    const list = this.ui.transcript, top = paragraph.offsetTop - list.scrollTop;
    if (top < 0 || top + paragraph.offsetHeight > list.clientHeight) list.scrollTop = paragraph.offsetTop - list.clientHeight / 3;
  }

  async #export() {
    const { id, name } = this.recording, format = this.ui.format.value;
    const href = URL.createObjectURL(await (await request(`recordings/${id}/export?format=${format}`)).blob());
    element("a", { href, download: name + this.#formats[format] }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
}
