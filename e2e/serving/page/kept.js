// The transcript on screen, kept in this browser with its audio so that a reload does not lose it.

function store(mode, use) {
  return new Promise((resolve, reject) => {
    const opening = indexedDB.open("e2e-serve");
    opening.onupgradeneeded = () => opening.result.createObjectStore("kept");
    opening.onerror = () => reject(opening.error);
    opening.onsuccess = () => {
      const transaction = opening.result.transaction("kept", mode), request = use(transaction.objectStore("kept"));
      transaction.oncomplete = () => resolve(request.result);
      transaction.onabort = () => reject(transaction.error);
      opening.result.close();
    };
  });
}

/** `kept` is {name, result, audio}, or null to forget it. Where the audio is too large, the text is kept alone. */
export function keep(kept) {
  const put = (value) => store("readwrite", (objects) => objects.put(value, "transcript"));
  return put(kept).catch(() => put({ ...kept, audio: null })).catch(() => {});
}

export function recall() {
  return store("readonly", (objects) => objects.get("transcript")).catch(() => null);
}
