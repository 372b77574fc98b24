import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { delayingApi, steadyRate } from "./apis.js";
import { bareLoop } from "./contenders.js";
import { inFolder, inTurn, type Line, percent, rowcall } from "./harness.js";
import { writeRows } from "./rows.js";

const CASES = [
  { latencyMs: 50, concurrency: 20 },
  { latencyMs: 50, concurrency: 200 },
  { latencyMs: 50, concurrency: 500 },
  { latencyMs: 1000, concurrency: 5000 },
];
const RUN_SECONDS = 30;
const BARE_SECONDS = 10;

/** An API can take at most concurrency ÷ mean latency calls a second. How near does a run come? */
export async function latency(): Promise<Line[]> {
  const lines: Line[] = [];
  for (const { latencyMs, concurrency } of CASES) {
    const api = await delayingApi(() => [latencyMs, 200]);
    const limit = (concurrency * 1000) / latencyMs;
    const seen = (): Record<"steady" | "meanMs", number> => {
      const { times, meanMs } = api.take();
      return { steady: steadyRate(times, concurrency), meanMs };
    };
    const own = async (dir: string): Promise<Record<"steady" | "meanMs" | "whole" | "busy", number>> => {
      const rows = limit * RUN_SECONDS;
      const config = { name: "p", source: { type: "file", path: "rows.csv" }, request: { url: `${api.url}/{id}` } };
      writeRows(join(dir, "rows.csv"), rows);
      writeFileSync(join(dir, "p.json"), JSON.stringify({ ...config, concurrency }));
      const { stdout, busy } = await rowcall(dir, "run", "p.json", "--json");
      const { ok, seconds } = JSON.parse(stdout);
      if (ok !== rows) throw new Error(`${ok} of ${rows} rows were stored`);
      return { ...seen(), whole: rows / seconds, busy };
    };
    const medians = await inTurn({
      rowcall: () => inFolder(own),
      async "bare loop"() {
        const { whole } = await bareLoop({ api: api.url, rows: limit * BARE_SECONDS, concurrency });
        return { ...seen(), whole, busy: 0 };
      },
    });
    for (const [who, { steady, whole, meanMs, busy }] of Object.entries(medians))
      lines.push({
        "API, ms": latencyMs,
        concurrency,
        who,
        "rowcall ÷ this, steady": (medians.rowcall.steady / steady).toFixed(3),
        "of the limit, steady": percent(steady, limit),
        "whole run": percent(whole, limit),
        "the API's real mean, ms": meanMs.toFixed(1),
        "of the limit at that mean, steady": percent(steady, (concurrency * 1000) / meanMs),
        "thread busy": busy ? percent(busy, 1) : "",
      });
    api.close();
  }
  return lines;
}
