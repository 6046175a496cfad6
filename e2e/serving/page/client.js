// The server's two protocols. Addresses are relative, so a proxy may put the page under any path.

export class Client {
  constructor(key = "") {
    this.key = key;
  }

  async model() {
    return (await (await this.#fetch("v1/models")).json()).data[0];
  }

  /** The transcript with its words and subtitles. Until then, `onDelta` gets each segment's text. */
  async transcribe(audio, name, { language, signal, onDelta, onProgress }) {
    const body = new FormData();
    body.set("response_format", "verbose_json");
    body.set("timestamp_granularities[]", "word");
    body.set("include[]", "subtitles");
    body.append("include[]", "progress");
    body.set("stream", "true");
    body.set("language", language);
    body.set("file", audio, name);
    const response = await this.#fetch("v1/audio/transcriptions", { method: "POST", body, signal });
    for await (const line of lines(response)) {
      const event = line.startsWith("data:") && JSON.parse(line.slice(5));
      if (event.error) throw new Error(event.error.message);
      if (event.type === "transcript.progress") onProgress(event);
      if (event.type === "transcript.text.delta") onDelta(event.delta);
      if (event.type === "transcript.text.done") return event;
    }
    throw new Error("The server stopped before the end.");
  }

  /** The same sound as FLAC, which every browser plays. */
  async playable(audio, name) {
    const body = new FormData();
    body.set("file", audio, name);
    return (await this.#fetch("playable", { method: "POST", body })).blob();
  }

  /** An open stream. `closed` gives the error that ended it, if one did. */
  async listen(rate, language, onReply) {
    const url = new URL(this.key ? `.?key=${encodeURIComponent(this.key)}` : ".", location);
    const socket = new WebSocket(url.href.replace(/^http/, "ws"));
    let cause = "The connection to the server was lost.";
    socket.onmessage = ({ data }) => {
      const reply = JSON.parse(data);
      if (reply.error) cause = reply.error.message;
      else onReply(reply);
    };
    await new Promise((resolve, reject) => {
      socket.onopen = resolve;
      socket.onerror = () => reject(new Error("The server is too busy to listen, or cannot be reached."));
    });
    socket.send(JSON.stringify({ config: { sample_rate: rate, ...(language && { language }) } }));
    return {
      send: (samples) => socket.readyState === WebSocket.OPEN && socket.send(samples),
      cancel: () => socket.close(1000),
      closed: new Promise((resolve) => (socket.onclose = ({ code }) => resolve(code !== 1000 && new Error(cause)))),
    };
  }

  async #fetch(path, options) {
    const headers = this.key ? { Authorization: `Bearer ${this.key}` } : {};
    const response = await fetch(path, { ...options, headers }).catch(() => {
      throw new Error("The server cannot be reached.");
    });
    if (response.ok) return response;
    const { error } = await response.json().catch(() => ({})); // a proxy's refusal is not JSON
    throw Object.assign(new Error(error?.message ?? `The server answered ${response.status}.`), { code: error?.code });
  }
}

async function* lines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  const next = () => reader.read().catch(() => Promise.reject(new Error("The connection to the server was lost.")));
  for (let rest = "", read; !(read = await next()).done; ) {
    const parts = (rest + read.value).split("\n");
    rest = parts.pop();
    yield* parts;
  }
}
