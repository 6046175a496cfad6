// Requests to the editor's server. Addresses are relative, so a proxy may put the page under any path.

const key = new URLSearchParams(location.hash.slice(1)).get("key");

/** A refusal has the answer's `status` and `body`. If the server cannot be reached, the status is 0. */
export async function request(path, options = {}) {
  const headers = { ...options.headers, ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(`api/${path}`, { ...options, headers }).catch(() => {
    throw Object.assign(new Error("The server cannot be reached."), { status: 0 });
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  const message = response.status === 401
    ? "Open the whole address that e2e review printed, with its key."
    : body.error?.message ?? `The server answered ${response.status}.`;
  throw Object.assign(new Error(message), { status: response.status, body });
}

export async function getJson(path) {
  return (await request(path)).json();
}

export async function postJson(path, content) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(content) };
  return (await request(path, { ...options, signal: AbortSignal.timeout(60_000) })).json();
}
