import { type Line, percent, serve, startWorker } from "./harness.js";

const LATENCY_MS = 50;
const IDEAL_SECONDS = 20;

/** A 50 ms API can take at most concurrency ÷ 50 ms calls a second. How near does a whole run come? */
export async function latency(): Promise<Line[]> {
  const api = await serve((request, response) => {
    setTimeout(() => response.end(JSON.stringify({ path: request.url })), LATENCY_MS);
  });
  const lines: Line[] = [];
  for (const concurrency of [20, 200]) {
    const limit = (concurrency * 1000) / LATENCY_MS;
    const rows = limit * IDEAL_SECONDS;
    const { ok, seconds } = await startWorker({ request: { url: `${api.url}/{id}` }, concurrency }, rows).summary;
    if (ok !== rows) throw new Error(`${ok} of ${rows} rows were stored`);
    lines.push({
      concurrency,
      rows,
      "rows a second": Math.round(rows / seconds),
      limit,
      share: percent(rows / seconds, limit),
    });
  }
  api.close();
  return lines;
}
