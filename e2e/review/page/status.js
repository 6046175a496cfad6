// What the page says of the project and of saving, and the edits that clashed with someone else's.

import { canKeepEdits } from "./outbox.js";
import { element } from "./transcript.js";

export function showProject(ui, project) {
  document.title = `Review ${project.name}`;
  for (const field of ["name", "progress", "advice", "drafting"]) setText(ui[field], project[field]);
  setText(ui.rates, project.error_rates.join(" "));
  ui.enough.value = project.share;
}

export function showSaving(ui, outbox) {
  const kept = canKeepEdits ? "This browser keeps your edits, and sends them when it can." : "Keep this tab open.";
  const hasConflict = ui.conflicts.childElementCount > 0;
  let text = outbox.isEmpty ? "All edits are saved." : "Saving…";
  if (hasConflict) text = "Not saved: choose a version below.";
  if (outbox.failure) text = `Not saved yet. ${outbox.failure.message} ${kept}`;
  setText(ui.saved, text);
  ui.saved.classList.toggle("error", Boolean(outbox.failure) || hasConflict);
}

/**
 * Shows text that could not be saved, until its writer decides. `current` is the server's segment, and has only
 * the `cause` if it is gone. `onDecide` gets whether the writer's version is to be saved.
 */
export function showConflict(ui, edit, current, forget, onDecide) {
  const earlier = [...ui.conflicts.children].find((card) => card.segment === edit.segment);
  earlier?.forget(); // the later text has all that was typed
  earlier?.remove();
  const card = element("div", { className: "card", segment: edit.segment, forget });
  const choice = (label, keepsOwn) => element("button", { onclick: () => {
    card.remove();
    onDecide(keepsOwn);
    forget();
  } }, label);
  const quote = (text) => element("blockquote", { dir: "auto" }, text);
  if (current.id) {
    card.append(element("p", {}, "This segment was changed in another tab or by someone else. It now reads:"), quote(current.text));
    card.append(element("p", {}, "You wrote:"), quote(edit.text));
    card.append(element("div", { className: "row" }, choice("Save mine", true), choice("Keep the other", false)));
  } else {
    card.append(element("p", {}, `${current.cause} Your text is not saved, so copy it if you need it:`));
    card.append(quote(edit.text), choice("Discard it", false));
  }
  ui.conflicts.append(card);
}

/** A screen reader announces every change of a status, and a selection does not survive one. */
function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}
