
// The report is one file, so this follows transcript.js in the same script.
for (const root of document.querySelectorAll("[data-segment]")) {
  transcriptWithAudio(root, root.closest("article").querySelector("audio")).show([JSON.parse(root.dataset.segment)]);
}
