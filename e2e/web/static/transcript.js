// The transcript component of the editor, the server's page and the report.
// A transcript is ordinary text, so it can be selected, copied and searched. It is never parsed as HTML.

const DOUBTFUL_BELOW = 0.6;
const LEAD_IN_SECONDS = 0.1; // models mark a word's start a little late

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A time such as 1:05, or 1:02:05 from an hour on. */
export function clock(seconds) {
  const whole = Math.floor(seconds), twoDigits = (value) => String(value).padStart(2, "0");
  const minutes = Math.floor(whole / 60) % 60, hours = Math.floor(whole / 3600);
  return `${hours ? `${hours}:${twoDigits(minutes)}` : minutes}:${twoDigits(whole % 60)}`;
}

/**
 * Shows segments, each of them {start, end, text, words} and perhaps {id, speaker, status, name}.
 * A word is {text, start, end, confidence}. A click calls `onPlay` with the time to play from, and the segment.
 */
export class TranscriptView {
  #root;
  #lines = new Map(); // each paragraph, with its segment and its words' elements
  #playing = null;

  constructor(root, onPlay) {
    this.#root = root;
    root.classList.add("transcript");
    root.addEventListener("click", ({ target }) => {
      const line = this.#lines.get(target.closest("p"));
      if (!line || !getSelection().isCollapsed) return; // the end of a drag that selects text is no click
      const word = line.segment.words[line.spans.indexOf(target)];
      onPlay(Math.max(0, (word ?? line.segment).start - (word ? LEAD_IN_SECONDS : 0)), line.segment);
    });
  }

  get segments() {
    return [...this.#lines.values()].map((line) => line.segment);
  }

  show(segments) {
    this.#lines.clear();
    this.#root.replaceChildren();
    segments.forEach((segment) => this.append(segment));
  }

  append(segment) {
    this.#root.append(this.#fill(element("p"), segment));
  }

  /** Draws a segment again, if one with its id is shown. */
  update(segment) {
    for (const [paragraph, line] of this.#lines) {
      if (line.segment.id === segment.id) this.#fill(paragraph, segment);
    }
  }

  /** Marks the segment with this id, and returns its paragraph. */
  select(id) {
    let selected = null;
    for (const [paragraph, { segment }] of this.#lines) {
      paragraph.classList.toggle("selected", segment.id === id);
      if (segment.id === id) selected = paragraph;
    }
    return selected;
  }

  /** Marks the word that is spoken at this time, and returns its element. Null marks none. */
  follow(seconds) {
    const covers = ({ start, end }) => seconds !== null && start <= seconds && seconds < end;
    let span = null;
    for (const { segment, spans } of this.#lines.values()) {
      if (covers(segment)) span ??= spans[segment.words.findIndex(covers)] ?? null;
    }
    if (span !== this.#playing) {
      this.#playing?.classList.remove("playing");
      span?.classList.add("playing");
    }
    return (this.#playing = span);
  }

  #fill(paragraph, segment) {
    const text = element("span", { className: "text", dir: "auto" });
    let position = 0;
    // The words are found in the text, so that a script without spaces gets none.
    const spans = segment.words.map((word) => {
      const start = segment.text.indexOf(word.text, position);
      if (start < 0) return null;
      const isDoubtful = word.confidence < DOUBTFUL_BELOW && segment.status !== "checked";
      const span = element("span", { className: isDoubtful ? "word doubtful" : "word" }, word.text);
      text.append(segment.text.slice(position, start), span);
      position = start + word.text.length;
      return span;
    });
    text.append(segment.text.slice(position));
    const label = element("span", { className: "label" }, element("time", {}, clock(segment.start)));
    for (const name of [segment.name, segment.speaker].filter(Boolean)) label.append(" ", element("bdi", {}, name));
    if (["checked", "unusable"].includes(segment.status)) label.append(" ", element("i", {}, segment.status));
    paragraph.replaceChildren(label, " ", text);
    paragraph.dataset.status = segment.status ?? "";
    this.#lines.set(paragraph, { segment, spans });
    return paragraph;
  }
}

/** Shows a transcript whose words play an audio element on from there, and light up as they are spoken. */
export function transcriptWithAudio(root, audio) {
  const view = new TranscriptView(root, (seconds) => {
    if (!audio.getAttribute("src")) return;
    audio.currentTime = seconds;
    audio.play().catch(() => {}); // the element's own error event reports a file that cannot be played
  });
  const follow = () => {
    view.follow(audio.paused ? null : audio.currentTime);
    if (!audio.paused) requestAnimationFrame(follow);
  };
  audio.addEventListener("play", follow);
  return view;
}
