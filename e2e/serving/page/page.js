// What the page shows, and what its buttons do. Text from the server is never parsed as HTML.

import { Client } from "./client.js";
import { Jobs } from "./jobs.js";
import { keep, recall } from "./kept.js";
import { openMicrophone } from "./microphone.js";
import { element, transcriptWithAudio, TranscriptView } from "./transcript.js";

const ui = Object.fromEntries([...document.querySelectorAll("[id]")].map((each) => [each.id, each]));
const transcript = transcriptWithAudio(ui.transcript, ui.player);
const liveLines = new TranscriptView(ui.lines, () => {});
const jobs = new Jobs(ui.jobs, { transcribe, onShow: (job) => (show(job), remember(job)), onRemove });

let client, stopListening;
let shown = null; // the job whose transcript is on screen

function say(text, isError = false) {
  ui.status.textContent = text;
  ui.status.classList.toggle("error", isError);
}

async function connect(key) {
  try {
    client = new Client(key);
    const model = await client.model();
    ui.model.textContent = model.id;
    offerLanguages(model.languages);
    ui.unlock.hidden = true;
    ui.sources.hidden = false;
    say("");
    const kept = await recall();
    if (kept && !ui.jobs.childElementCount) {
      jobs.add(kept);
      show(kept);
    }
  } catch (error) {
    ui.unlock.hidden = error.code !== "invalid_api_key";
    if (ui.unlock.hidden) say(error.message, true);
    else if (key) say("That is not this server's key.", true);
  }
}

function offerLanguages(codes) {
  const names = new Intl.DisplayNames(["en"], { type: "language" });
  const nameOf = (code) => (/^[a-z]{2,3}$/.test(code) ? names.of(code) : code);
  const options = codes.map((value) => element("option", { value }, nameOf(value)));
  ui.language.append(...options.sort((a, b) => a.text.localeCompare(b.text)));
  ui.languages.hidden = codes.length < 2;
}

// A finished transcript. It stays until another is shown.

function show(job) {
  const { result } = (shown = job);
  const words = result.words.map(({ word, start, end, probability }) => ({ text: word, start, end, confidence: probability }));
  let position = 0;
  transcript.show(result.segments.map((segment) => {
    const first = position;
    for (let letters = segment.text.replace(/\s/g, "").length; letters > 0 && position < words.length; ) {
      letters -= words[position++].text.replace(/\s/g, "").length;
    }
    return { ...segment, words: words.slice(first, position) };
  }));
  for (const [field, suffix] of [["text", "txt"], ["srt", "srt"], ["vtt", "vtt"]]) {
    offer(ui[field], "href", new Blob([result[field]], { type: "text/plain" }));
    ui[field].download = `${job.name.replace(/\.\w+$/, "")}.${suffix}`;
  }
  ui.player.hidden = !job.audio;
  offer(ui.player, "src", job.playable ?? job.audio);
  ui.result.hidden = false;
  if (!stopListening) say(`${job.name}: ${result.text ? "click a word to play from there." : "no speech was found."}`);
}

function remember({ name, result, audio, isRecorded }) {
  keep({ name, result, audio, isRecorded });
}

function onRemove(job) {
  if (job !== shown) return;
  shown = null;
  ui.player.pause();
  ui.result.hidden = true;
  say("");
  keep(null);
}

function offer(target, attribute, blob) {
  URL.revokeObjectURL(target[attribute]);
  if (blob) target[attribute] = URL.createObjectURL(blob);
  else target.removeAttribute(attribute);
}

/** The server converts a file that this browser cannot play, such as AIFF. */
async function makePlayable() {
  const job = shown;
  if (!job?.audio) return;
  try {
    if (job.playable) throw new Error("This browser cannot play the recording.");
    job.playable = await client.playable(job.audio, job.name);
    if (job === shown) offer(ui.player, "src", job.playable);
  } catch (error) {
    say(`${job.name}: ${error.message}`, true);
  }
}

// Work in progress.

function showDraft(text) {
  ui.draft.textContent = text;
  ui.live.hidden = !text && !liveLines.segments.length;
  ui.live.scrollTop = ui.live.scrollHeight;
}

async function transcribe(job, signal, onProgress) {
  let draft = "";
  const onDelta = (delta) => stopListening || job.isRecorded || showDraft((draft += delta));
  const result = await client.transcribe(job.audio, job.name, { language: ui.language.value, signal, onDelta, onProgress })
    .finally(() => stopListening || showDraft(""));
  if (job.isRecorded && !stopListening) {
    liveLines.show([]);
    showDraft("");
  }
  return result;
}

function addFiles(files) {
  if (ui.sources.hidden) return;
  for (const file of files) jobs.add({ name: file.name, audio: file });
}

/** Shows live results, and then queues the whole recording as a file, which has full context. */
async function listen() {
  const microphone = await openMicrophone();
  try {
    const stream = await client.listen(microphone.rate, ui.language.value, ({ result = [], text, partial = "" }) => {
      const words = result.map(({ word, start, end, conf }) => ({ text: word, start, end, confidence: conf }));
      if (words.length) liveLines.append({ start: words[0].start, end: words.at(-1).end, text, words });
      showDraft(partial);
    });
    liveLines.show([]);
    microphone.start((samples) => {
      stream.send(samples);
      ui.level.value = Math.sqrt(Math.max(...samples) / 32767) || 0;
    });
    say("Listening…");
    // If the connection is lost, the microphone goes on, since the speaker may not be looking.
    stream.closed.then((error) => error && stopListening && say(`${error.message} Still recording: press Stop when you are done.`, true));
    await new Promise(showListening);
    microphone.close();
    showListening(null);
    say("The microphone is off.");
    stream.cancel();
    const audio = microphone.recording();
    jobs.add({ name: audio.name, audio, isRecorded: true });
  } finally {
    microphone.close();
  }
}

function showListening(stop) {
  stopListening = stop;
  ui.speak.textContent = stop ? "Stop" : "Speak";
  ui.speak.disabled = false;
  ui.level.hidden = !stop;
  document.body.classList.toggle("listening", Boolean(stop));
}

ui.player.onerror = makePlayable;
ui.copy.onclick = async () => {
  try {
    await navigator.clipboard.writeText(shown.result.text);
    say("The text was copied.");
  } catch {
    getSelection().selectAllChildren(ui.transcript);
    say("This browser does not let the page copy. The text is selected, so copy it with the keyboard.");
  }
};
ui.speak.onclick = async () => {
  if (stopListening) return stopListening();
  ui.speak.disabled = true;
  await listen().catch((error) => say(error.message, true));
  ui.speak.disabled = false;
};
ui.choose.onclick = () => ui.file.click();
ui.file.onchange = () => {
  addFiles(ui.file.files);
  ui.file.value = "";
};
ui.unlock.onsubmit = (event) => {
  event.preventDefault();
  connect(ui.key.value.trim());
};
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dropping", type === "dragover");
    if (type === "drop") addFiles(event.dataTransfer.files);
  });
}
addEventListener("beforeunload", (event) => (stopListening || jobs.isBusy) && event.preventDefault());
connect();
