import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { type Line, percent, startWorker } from "./harness.js";

const LATENCY_MS = 50;
const ROUNDS = 3;
const RUN_SECONDS = 45;
const BARE_SECONDS = 15;
/** The steady rate leaves out so much at the start, and one second at the end. */
const WARM_UP_MS = 3000;
const ANSWER = 'HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: 11\r\n\r\n{"ok":true}';

/** Answers each packet 50 ms later. It parses nothing, to leave the processor to the client. */
async function slowApi(): Promise<{ url: string; takeSteadyRate(): number; close(): void }> {
  const times: number[] = [];
  const server = createServer({ noDelay: true }, (socket) => {
    socket.on("error", () => {});
    socket.on("data", () => {
      times.push(performance.now());
      setTimeout(() => socket.write(ANSWER), LATENCY_MS);
    });
  });
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", 4096, resolve));
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    takeSteadyRate() {
      const [from, to] = [(times[0] ?? 0) + WARM_UP_MS, (times.at(-1) ?? 0) - 1000];
      return (times.splice(0).filter((time) => time >= from && time < to).length * 1000) / (to - from);
    },
    close: () => server.close(),
  };
}

/** An API with a fixed latency can take at most concurrency ÷ latency calls a second. How near does a run come? */
export async function latency(): Promise<Line[]> {
  const api = await slowApi();
  const lines: Line[] = [];
  for (const concurrency of [20, 200]) {
    const limit = (concurrency * 1000) / LATENCY_MS;
    const rows = limit * RUN_SECONDS;
    const rates: Record<"whole" | "steady" | "bare", number[]> = { whole: [], steady: [], bare: [] };
    for (let round = 0; round < ROUNDS; round++) {
      const { ok, seconds } = await startWorker({ request: { url: `${api.url}/{id}` }, concurrency }, rows).summary;
      if (ok !== rows) throw new Error(`${ok} of ${rows} rows were stored`);
      rates.whole.push(rows / seconds);
      rates.steady.push(api.takeSteadyRate());

      const bare = [join(import.meta.dirname, "bare-loop.ts"), api.url, `${concurrency}`, `${limit * BARE_SECONDS}`];
      await once(spawn(process.execPath, [...process.execArgv, ...bare], { stdio: "inherit" }), "close");
      rates.bare.push(api.takeSteadyRate());
    }
    const spread = (values: number[]): string => {
      const [low, median, high] = values.toSorted((a, b) => a - b).map((rate) => percent(rate, limit));
      return `${median} (${low} to ${high})`;
    };
    lines.push({
      concurrency,
      "whole run": spread(rates.whole),
      steady: spread(rates.steady),
      "bare loop, steady": spread(rates.bare),
    });
  }
  api.close();
  return lines;
}
