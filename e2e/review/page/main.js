// The review page: which segment comes next, and what each command does.

import { getJson } from "./api.js";
import { Editor } from "./editor.js";
import { Finder } from "./finder.js";
import { addCommand, letter } from "./keys.js";
import { canKeepEdits, Outbox } from "./outbox.js";
import { Player } from "./player.js";
import { RecordingView } from "./recording.js";
import { Segments } from "./segments.js";
import { showConflict, showProject, showSaving } from "./status.js";

const POLL_MS = 3000;
const PREFETCHED_SEGMENTS = 3;
const NUDGE_SECONDS = 0.1;
const IN_PLACE_ACTIONS = ["write", "accept", "skip", "unusable"]; // these change no other segment

const ui = Object.fromEntries([...document.querySelectorAll("[id]")].map((each) => [each.id, each]));
const project = await getJson("project").catch((error) => (report(error), new Promise(() => {})));

let upcoming = []; // the ids at the head of the queue
const visited = []; // the ids that Previous goes back through
const handled = new Set(); // the ids that were dealt with since `upcoming` was asked for
let steps = Promise.resolve();

const player = new Player((time) => (editor.follow(time), whole.follow(time)), report);
const segments = new Segments(player);
const outbox = new Outbox(project.id, { onChange: () => showSaving(ui, outbox), onSaved, onRefused });
const editor = new Editor(ui, { player, segments, outbox, onMove: (edges) => inTurn(() => move(edges)), onError: report });
const whole = new RecordingView(ui, project.formats, {
  onPlay: (time, { id }) => inTurn(() => open(id, { plays: false }).then(() => playOn(time))),
  onChoose: (first) => inTurn(() => (first ? open(first.id, { plays: false, focuses: false }) : editor.hide())),
  isSaved: () => outbox.isEmpty,
  onError: report,
});
const finder = new Finder(ui, {
  onOpen: (id) => inTurn(() => open(id)),
  onReplace: (old, replacement) => inTurn(() => change("replace", null, { old, new: replacement }, { focuses: false })),
  onError: report,
});

function say(text, isError = false) {
  ui.message.textContent = text;
  ui.message.classList.toggle("error", isError);
}

function report(error) {
  if (error.name === "NotAllowedError") say("The browser plays sound only after a key or a click. Press Ctrl+Enter to hear this.");
  else say(error.message, true);
}

/** Runs commands one after the other, so that quick keys act on the segment that each was meant for. */
function inTurn(work) {
  return (steps = steps.then(work).catch(report));
}

// Going from segment to segment.

async function open(id, { plays = true, focuses = true } = {}) {
  const details = await segments.details(id), previous = editor.segment;
  if (whole.isOpen && whole.recording?.id !== details.recording.id) await whole.load(details.recording.id);
  if (previous && previous.id !== id) visited.push(previous.id);
  ui.empty.hidden = true;
  editor.show(details);
  whole.select(id);
  if (focuses) ui.text.focus({ preventScroll: true });
  if (plays) editor.replay();
  else player.pause();
  if (whole.isOpen && details.after) segments.prefetch([details.after.id]);
}

async function next() {
  if (whole.isOpen) return editor.details.after ? open(editor.details.after.id) : say("That was the end of this recording.");
  for (let attempt = 0; attempt < 2; attempt++) {
    while (upcoming.length) {
      const id = upcoming.shift(), details = await segments.details(id).catch(unlessGone);
      if (details?.segment.status === "unchecked" && !handled.has(id)) return open(id).then(() => void refillQueue().catch(() => {}));
    }
    await refillQueue({ mayRepeat: true });
  }
  if (editor.segment) visited.push(editor.segment.id);
  editor.hide();
  ui.empty.hidden = false;
  ui.empty.textContent = "Nothing is waiting to be checked. New drafts will appear here by themselves.";
}

function unlessGone(error) {
  if (error.status !== 404) throw error;
}

/** With `mayRepeat`, the open segment may come again, as the last one does when it is skipped. */
async function refillQueue({ mayRepeat = false } = {}) {
  if (mayRepeat) await outbox.settled();
  const settled = [...handled].filter((id) => !outbox.waitingFor(id).length);
  const ids = await getJson("queue");
  settled.forEach((id) => handled.delete(id));
  upcoming = ids.filter((id) => !handled.has(id) && (mayRepeat || id !== editor.segment?.id));
  segments.prefetch(upcoming.slice(0, PREFETCHED_SEGMENTS));
}

async function previous() {
  if (whole.isOpen) return editor.details?.before && open(editor.details.before.id);
  if (!visited.length) return say("There is no earlier segment.");
  const id = visited.pop(), count = visited.length;
  if (editor.segment?.status === "unchecked") upcoming.unshift(editor.segment.id);
  await open(id);
  visited.length = count;
}

function playOn(time) {
  player.play(editor.details.recording, time, Infinity);
}

/** Pausing a recording that plays on opens the segment that it has reached. */
async function togglePlay() {
  if (!(whole.isOpen && player.isPlaying && player.stopsAt === Infinity)) return editor.togglePlay();
  const reached = whole.view.segments.findLast(({ start }) => start <= player.time);
  await open((reached ?? editor.segment).id, { plays: false });
}

async function toggleView(button) {
  if (whole.isOpen) whole.close();
  else await whole.open(editor.segment?.recording);
  button.setAttribute("aria-pressed", whole.isOpen);
  const segment = editor.segment ?? whole.view.segments[0];
  if (segment) await open(segment.id, { plays: false });
  if (!whole.isOpen && segment?.status !== "unchecked") await next();
}

// Edits.

/** These do not wait for the server, so that the next segment comes at once. */
function finish(action, fields) {
  handled.add(editor.segment.id);
  outbox.add(action, editor.segment, fields);
  return whileLocked(next);
}

/** Keys that are typed while the fields still show an old text must not change it. */
async function whileLocked(work) {
  ui.text.readOnly = ui.speaker.readOnly = true;
  try {
    return await work();
  } finally {
    ui.text.readOnly = ui.speaker.readOnly = false;
  }
}

/** Makes an edit whose result only the server knows, and then shows the first segment that it changed. */
async function change(action, segment, fields, { focuses = true } = {}) {
  if (outbox.failure) throw new Error("That needs the server. Try again when your edits are saved.");
  return whileLocked(async () => {
    const result = await Promise.race([outbox.add(action, segment, fields), outbox.settled().then(() => null)]);
    const shown = action === "undo" ? result?.segments[0] : editor.segment;
    if (result && whole.isOpen) await whole.load(whole.recording.id);
    if (shown) await open(shown.id, { plays: false, focuses });
    return result;
  });
}

async function split() {
  const { value, selectionStart } = ui.text;
  const texts = { before: value.slice(0, selectionStart), after: value.slice(selectionStart) };
  const result = await change("split", editor.segment, texts);
  if (!result) return;
  upcoming.unshift(result.segments[1].id);
  editor.replay();
}

async function move({ start, end }) {
  const hasNewStart = start !== editor.segment.start;
  if (!(await change("move", editor.segment, { start, end }))) return;
  ({ start, end } = editor.segment);
  player.play(editor.details.recording, hasNewStart ? start : Math.max(start, end - 1), hasNewStart ? Math.min(end, start + 1) : end);
}

function nudge(edge, seconds) {
  const { start, end } = editor.segment;
  return move({ start, end, [edge]: editor.segment[edge] + seconds });
}

async function undo() {
  const left = editor.segment, result = await change("undo", null);
  if (!result) return;
  result.segments.forEach(({ id }) => handled.delete(id));
  if (left && left.id !== editor.segment?.id) upcoming.unshift(left.id);
  say("The last edit was undone.");
}

async function rename(recording) {
  const fields = { old: editor.formerSpeaker, new: ui.speaker.value, recording };
  if (await change("rename", null, fields)) say(`${fields.old} is now ${fields.new}.`);
}

function onSaved(result, edit) {
  if (!IN_PLACE_ACTIONS.includes(edit.action)) segments.forget();
  segments.noteSaved(result.segments);
  if (IN_PLACE_ACTIONS.includes(edit.action)) {
    result.segments.forEach((segment) => whole.view.update(segment));
    editor.refresh();
  }
  if (edit.action !== "write") refreshProject();
}

function onRefused(error, edit, forget) {
  if (error.status === 409) segments.forget();
  if (!("text" in edit)) {
    forget();
    return say(error.status === 409 ? `${error.message} Look at it, and try again.` : error.message, true);
  }
  const current = error.body.current ?? {};
  showConflict(ui, edit, { ...current, cause: error.message }, forget, (keepsOwn) => {
    const isOpen = editor.segment?.id === edit.segment;
    const saved = keepsOwn && outbox.add(edit.action, current, { text: edit.text, speaker: edit.speaker });
    showSaving(ui, outbox);
    if (isOpen) inTurn(() => Promise.resolve(saved).then(() => (current.id ? open(current.id, { plays: false }) : next())));
  });
}

async function refreshProject() {
  const state = await getJson("project").catch(() => null);
  if (state?.id === project.id) showProject(ui, state);
}

// The commands.

function command(parent, label, key, run) {
  const button = addCommand(parent, label, key, () => {
    say("");
    inTurn(() => (editor.segment || parent === ui.views) && run(button));
  });
  return button;
}

command(ui.mainKeys, "Accept", "Enter", () => finish("accept", editor.written)).classList.add("primary");
command(ui.mainKeys, "Play or pause", "Escape", togglePlay);
command(ui.mainKeys, "Replay", "Ctrl+Enter", () => editor.replay());
command(ui.mainKeys, "Play from the cursor", "Shift+Enter", () => editor.playFromCursor());
command(ui.mainKeys, "Slow", letter("S"), (button) => button.setAttribute("aria-pressed", (player.isSlow = !player.isSlow))).ariaPressed = false;
command(ui.mainKeys, "Skip", "PageDown", () => (whole.isOpen ? next() : finish("skip")));
command(ui.mainKeys, "Unusable", letter("U"), () => finish("unusable"));
command(ui.otherKeys, "Speaker", letter("N"), () => (ui.speaker.focus(), ui.speaker.select()));
command(ui.otherKeys, "Split at the cursor", letter("X"), split);
command(ui.otherKeys, "Merge with the one before", letter("B"), () => change("merge", editor.segment, { side: "before" }));
command(ui.otherKeys, "Merge with the next", letter("M"), () => change("merge", editor.segment, { side: "after" }));
command(ui.otherKeys, "Start earlier", letter("H"), () => nudge("start", -NUDGE_SECONDS));
command(ui.otherKeys, "Start later", letter("J"), () => nudge("start", NUDGE_SECONDS));
command(ui.otherKeys, "End earlier", letter("K"), () => nudge("end", -NUDGE_SECONDS));
command(ui.otherKeys, "End later", letter("L"), () => nudge("end", NUDGE_SECONDS));
command(ui.views, "Previous", "PageUp", previous);
command(ui.views, "Undo", letter("Z"), undo);
addCommand(ui.views, "Search", letter("R"), () => finder.open()); // at once, since typing follows
command(ui.views, "Whole recording", letter("W"), toggleView).ariaPressed = false;
ui.renameHere.onclick = () => inTurn(() => rename(editor.segment.recording));
ui.renameAll.onclick = () => inTurn(() => rename(null));
ui.speaker.onkeydown = (event) => {
  if (event.key !== "Enter" || event.isComposing || event.keyCode === 229) return;
  event.preventDefault();
  ui.text.focus();
};

addEventListener("beforeunload", (event) => {
  if (outbox.failure || ui.conflicts.childElementCount || !(outbox.isEmpty || canKeepEdits)) event.preventDefault();
});
setInterval(() => {
  refreshProject();
  if (!editor.segment && !whole.isOpen && !outbox.failure) inTurn(() => editor.segment || next().catch(() => {}));
}, POLL_MS);

showProject(ui, project);
showSaving(ui, outbox);
inTurn(() => outbox.resume().then(next));
