// Commands, each with a button that shows its key. No key is one that types a letter or serves an input method.

import { element } from "./transcript.js";

// On a Mac, Option types accented letters and Control is free. Elsewhere, Control belongs to the browser.
const IS_MAC = /Mac|iPhone|iPad/.test(navigator.platform);
const MODIFIER = IS_MAC ? "Ctrl" : "Alt";
const SHOWN_NAMES = { Escape: "Esc", PageDown: "Page Down", PageUp: "Page Up" };
const KEYS_OF_CONTROLS = ["Enter", "PageDown", "PageUp"];

const commands = new Map();

/** The key of a command that is called by a letter. */
export const letter = (name) => `${MODIFIER}+${name}`;

/** Adds a command's button to `parent`, and returns it. `key` is written as in "Shift+Enter". */
export function addCommand(parent, label, key, run) {
  const button = element("button", { onclick: run }, label, " ", element("kbd", {}, SHOWN_NAMES[key] ?? key));
  button.setAttribute("aria-keyshortcuts", key.replace("Ctrl", "Control"));
  button.onmousedown = (event) => event.preventDefault(); // the cursor stays in the text
  parent.append(button);
  commands.set(key, button);
  return button;
}

function keyOf(event) {
  // A layout without Latin letters has them only in `code`, which names the key's place.
  const name = /^[a-z]$/i.test(event.key) ? event.key.toUpperCase() : event.code.match(/^Key(.)$/)?.[1] ?? event.key;
  const modifiers = { Ctrl: event.ctrlKey, Alt: event.altKey, Meta: event.metaKey, Shift: event.shiftKey };
  return [...Object.keys(modifiers).filter((modifier) => modifiers[modifier]), name].join("+");
}

addEventListener("keydown", (event) => {
  // Safari ends a composition before it reports the Enter that confirmed it, and marks that with code 229.
  if (event.isComposing || event.keyCode === 229 || event.getModifierState?.("AltGraph") || event.defaultPrevented) return;
  const key = keyOf(event), button = commands.get(key);
  const isOnControl = event.target.closest("button, select, summary, form, [tabindex]");
  if (!button?.checkVisibility() || (isOnControl && KEYS_OF_CONTROLS.includes(key))) return;
  event.preventDefault();
  if (!(event.repeat && key === "Enter")) button.click(); // a key that is held down must not accept unheard text
});
