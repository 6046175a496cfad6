// What the page shows, and what its buttons do. Text from the server is never parsed as HTML.

import { Client } from "./client.js";
import { openMicrophone } from "./microphone.js";

const ui = Object.fromEntries([...document.querySelectorAll("[id]")].map((each) => [each.id, each]));
const UNSURE = 0.5;
// Seconds that are played on either side of a word, and into a pause after it: models mark words short.
const MARGIN = 0.08, TAIL = 0.3;

let client, stopListening;
let words = []; // each with its button
let pauseAt = Infinity;

function say(text, isError = false) {
  ui.status.textContent = text;
  ui.status.classList.toggle("error", isError);
}

async function connect(key) {
  try {
    client = new Client(key);
    ui.model.textContent = await client.model();
    ui.unlock.hidden = true;
    ui.sources.hidden = false;
    say("");
  } catch (error) {
    ui.unlock.hidden = error.code !== "invalid_api_key";
    if (ui.unlock.hidden) say(error.message, true);
    else if (key) say("That is not this server's key.", true);
  }
}

/** One recording at a time, on a clean page. */
async function begin(work) {
  if (ui.sources.hidden || ui.choose.disabled) return;
  ui.speak.disabled = ui.choose.disabled = ui.tools.hidden = ui.result.hidden = true;
  ui.player.pause();
  clear();
  await work().catch((error) => say(error.message, true));
  ui.speak.disabled = ui.choose.disabled = false;
}

function clear() {
  words = [];
  ui.transcript.replaceChildren();
  ui.draft.replaceChildren();
}

function showDraft(text) {
  ui.draft.textContent = text;
  ui.result.hidden &&= !text;
}

function showLine(lineWords) {
  if (!lineWords.length) return;
  const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const seconds = Math.floor(lineWords[0].start), line = make("p");
  line.append(make("time", { textContent: `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}` }));
  for (const word of lineWords) {
    const className = (word.probability ?? word.conf) < UNSURE ? "unsure" : "";
    word.button = make("button", { textContent: word.word, className, onclick: () => play(word) });
    line.append(word.button, " ");
  }
  words.push(...lineWords);
  ui.transcript.append(line);
  ui.result.hidden = false;
}

function offer(element, attribute, blob) {
  URL.revokeObjectURL(element[attribute]);
  element[attribute] = URL.createObjectURL(blob);
}

async function transcribe(file, onDraft) {
  say(`Transcribing ${file.name}…`);
  const result = await client.transcribe(file, onDraft);
  clear();
  result.segments.forEach(({ start }, place) => {
    const next = result.segments[place + 1]?.start ?? Infinity;
    showLine(result.words.filter((word) => start <= word.start && word.start < next));
  });
  for (const [field, suffix] of [["text", "txt"], ["srt", "srt"], ["vtt", "vtt"]]) {
    offer(ui[field], "href", new Blob([result[field]], { type: "text/plain" }));
    ui[field].download = `${file.name.replace(/\.\w+$/, "")}.${suffix}`;
  }
  offer(ui.player, "src", file);
  ui.tools.hidden = ui.result.hidden = false;
  say(`${file.name}: ${result.text ? "click a word to hear it." : "no speech was found."}`);
}

function open(file) {
  if (file) begin(() => transcribe(file, (text) => showDraft(`${ui.draft.textContent} ${text}`)));
}

/** Shows live results, and then transcribes the whole recording as a file, with full context. */
async function listen() {
  const microphone = await openMicrophone();
  try {
    const stream = await client.listen(microphone.rate, (reply) => {
      showLine(reply.result ?? []);
      showDraft(reply.partial ?? "");
    });
    microphone.start((samples) => {
      stream.send(samples);
      ui.level.value = Math.sqrt(Math.max(...samples) / 32767) || 0;
    });
    say("Listening…");
    await Promise.race([new Promise(showListening), stream.closed]);
    microphone.close();
    showListening(null);
    stream.finish();
    const error = await stream.closed;
    await transcribe(microphone.recording(), () => {});
    if (error) throw error;
  } finally {
    microphone.close();
  }
}

function showListening(stop) {
  stopListening = stop;
  ui.speak.textContent = stop ? "Stop" : "Speak";
  ui.speak.disabled = ui.level.hidden = !stop;
  document.body.classList.toggle("listening", Boolean(stop));
}

function play(word) {
  if (ui.tools.hidden) return;
  ui.player.currentTime = Math.max(0, word.start - MARGIN);
  const next = words[words.indexOf(word) + 1]?.start ?? Infinity;
  pauseAt = Math.max(word.end + MARGIN, Math.min(word.end + TAIL, next));
  ui.player.play().catch(() => ui.player.error && say("This browser cannot play this kind of file.", true));
}

function follow() {
  const now = ui.player.currentTime;
  if (now >= pauseAt) ui.player.pause();
  ui.transcript.querySelector(".playing")?.classList.remove("playing");
  if (ui.player.paused) return;
  words.find((word) => word.start <= now && now < word.end)?.button.classList.add("playing");
  requestAnimationFrame(follow);
}

ui.player.onplay = follow;
ui.player.onpause = () => ui.player.paused && (pauseAt = Infinity);
ui.speak.onclick = () => (stopListening ? stopListening() : begin(listen));
ui.choose.onclick = () => ui.file.click();
ui.file.onchange = () => {
  open(ui.file.files[0]);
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
    if (type === "drop") open(event.dataTransfer.files[0]);
  });
}
connect();
