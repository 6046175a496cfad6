// The server's two protocols. Addresses are relative, so a proxy may put the page under any path.

export class Client {
  constructor(key = "") {
    this.key = key;
  }

  async model() {
    return (await (await this.#fetch("v1/models")).json()).data[0].id;
  }

  /** The transcript with its words and subtitles. Until then, `onDraft` gets each segment's text. */
  async transcribe(file, onDraft) {
    const body = new FormData();
    body.set("response_format", "verbose_json");
    body.set("timestamp_granularities[]", "word");
    body.set("include[]", "subtitles");
    body.set("stream", "true");
    body.set("file", file);
    const response = await this.#fetch("v1/audio/transcriptions", { method: "POST", body });
    for await (const line of lines(response)) {
      if (line.startsWith(":")) onDraft(JSON.parse(line.slice(1)));
      const event = line.startsWith("data:") && JSON.parse(line.slice(5));
      if (event.type === "transcript.text.done") return event;
    }
    throw new Error("The server stopped before the end.");
  }

  /** An open stream. `closed` gives the error that ended it, if one did. */
  async listen(rate, onReply) {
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
    socket.send(JSON.stringify({ config: { sample_rate: rate } }));
    return {
      send: (samples) => socket.send(samples),
      finish: () => socket.send(JSON.stringify({ eof: 1 })),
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
  for (let rest = "", read; !(read = await reader.read()).done; ) {
    const parts = (rest + read.value).split("\n");
    rest = parts.pop();
    yield* parts;
  }
}
