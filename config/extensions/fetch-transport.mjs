/**
 * Sends with fetch, in the place where an SDK or another protocol would go. The signal carries the timeout.
 *
 * @returns {import("rowcall").Send}
 */
export default function fetchTransport() {
  return async ({ method, origin, path, headers, body, signal }) => {
    const response = await fetch(origin + path, { method, headers, body, signal, redirect: "manual" });
    return {
      status: response.status,
      statusText: response.statusText,
      headers: Object.fromEntries(response.headers),
      body: Buffer.from(await response.arrayBuffer()),
    };
  };
}
