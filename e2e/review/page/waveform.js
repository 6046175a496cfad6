// The waveform of a segment with the audio around it. A click plays from there, and the edges can be dragged.

const GRAB_PIXELS = 12;

export class Waveform {
  #excerpt = null;
  #edges = null; // the segment's {start, end}
  #dragged = null; // "start" or "end"
  #peaks = [];

  constructor(canvas, onPlay, onMove) {
    this.canvas = canvas;
    canvas.onpointerdown = (event) => {
      if (!this.#excerpt) return;
      event.preventDefault(); // the cursor stays in the text
      this.#dragged = this.#edgeAt(event);
      if (this.#dragged) canvas.setPointerCapture(event.pointerId);
      else onPlay(this.#timeAt(event));
    };
    canvas.onpointermove = (event) => {
      canvas.style.cursor = this.#dragged || this.#edgeAt(event) ? "ew-resize" : "pointer";
      if (!this.#dragged) return;
      this.#edges[this.#dragged] = this.#timeAt(event);
      this.draw();
    };
    canvas.onpointerup = canvas.onpointercancel = () => {
      if (this.#dragged) onMove(this.#edges);
      this.#dragged = null;
    };
    new ResizeObserver(() => this.#measure()).observe(canvas);
  }

  /** Without an excerpt, the picture is blank. */
  show(excerpt, { start, end }) {
    this.#excerpt = excerpt;
    this.#edges = { start, end };
    this.#measure();
  }

  draw(playhead = null) {
    const { width, height } = this.canvas, context = this.canvas.getContext("2d");
    context.clearRect(0, 0, width, height);
    if (!this.#excerpt) return;
    const style = getComputedStyle(this.canvas), use = (name) => (context.fillStyle = style.getPropertyValue(name));
    const [left, right] = [this.#edges.start, this.#edges.end].map((time) => width * this.#shareOf(time));
    const line = 2 * devicePixelRatio;
    use("--tint");
    context.fillRect(left, 0, right - left, height);
    for (const isInside of [false, true]) {
      use(isInside ? "--accent" : "--soft");
      this.#peaks.forEach((peak, x) => {
        const size = Math.max(1, peak * height);
        if (isInside === (left <= x && x <= right)) context.fillRect(x, (height - size) / 2, 1, size);
      });
    }
    for (const x of [left, right]) context.fillRect(Math.min(Math.max(0, x - line / 2), width - line), 0, line, height);
    use("--alarm");
    if (playhead !== null) context.fillRect(width * this.#shareOf(playhead), 0, line, height);
  }

  #measure() {
    const { canvas } = this, samples = this.#excerpt?.samples ?? [];
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    this.#peaks = new Float32Array(canvas.width);
    for (let n = 0; n < samples.length; n++) {
      const x = Math.floor((n * canvas.width) / samples.length);
      this.#peaks[x] = Math.max(this.#peaks[x], Math.abs(samples[n]) / 32768);
    }
    this.draw();
  }

  #shareOf(time) {
    return (time - this.#excerpt.start) / (this.#excerpt.end - this.#excerpt.start);
  }

  #timeAt({ offsetX }) {
    const share = Math.min(1, Math.max(0, offsetX / this.canvas.clientWidth));
    return this.#excerpt.start + share * (this.#excerpt.end - this.#excerpt.start);
  }

  #edgeAt({ offsetX }) {
    const distance = (edge) => Math.abs(this.canvas.clientWidth * this.#shareOf(this.#edges[edge]) - offsetX);
    return (this.#excerpt && ["start", "end"].find((edge) => distance(edge) < GRAB_PIXELS)) ?? null;
  }
}
