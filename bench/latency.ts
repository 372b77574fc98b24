import { spawn } from "node:child_process";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { type Line, percent, startWorker } from "./harness.js";

const LATENCY_MS = 50;
const IDEAL_SECONDS = 40;
const ANSWER = 'HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: 11\r\n\r\n{"ok":true}';

/** Answers each packet 50 ms later. It parses nothing, to leave the processor to the client. */
async function slowApi(): Promise<{ url: string; takeMeanMs(): number; close(): void }> {
  let calls = 0;
  let totalMs = 0;
  const server = createServer({ noDelay: true }, (socket) => {
    socket.on("error", () => {});
    socket.on("data", () => {
      const receivedAt = performance.now();
      setTimeout(() => {
        socket.write(ANSWER);
        calls++;
        totalMs += performance.now() - receivedAt;
      }, LATENCY_MS);
    });
  }).unref();
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", 4096, resolve));
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    takeMeanMs() {
      const meanMs = totalMs / calls;
      [calls, totalMs] = [0, 0];
      return meanMs;
    },
    close: () => server.close(),
  };
}

async function bareLoop(url: string, concurrency: number, calls: number): Promise<number> {
  const args = [
    ...process.execArgv,
    join(import.meta.dirname, "bare-loop.ts"),
    url,
    String(concurrency),
    String(calls),
  ];
  return Number(await text(spawn(process.execPath, args, { stdio: ["ignore", "pipe", "inherit"] }).stdout));
}

/** An API with a fixed latency can take at most concurrency ÷ latency calls a second. How near does a run come? */
export async function latency(): Promise<Line[]> {
  const api = await slowApi();
  const lines: Line[] = [];
  for (const concurrency of [20, 200]) {
    const nominal = (concurrency * 1000) / LATENCY_MS;
    const rows = nominal * IDEAL_SECONDS;
    const report = (client: string, rate: number): void => {
      const meanMs = api.takeMeanMs();
      lines.push({
        client,
        concurrency,
        "calls a second": Math.round(rate),
        "API's mean ms": meanMs.toFixed(1),
        "of the limit": percent(rate, (concurrency * 1000) / meanMs),
        "of the limit at 50.0 ms": percent(rate, nominal),
      });
    };
    const { ok, seconds } = await startWorker({ request: { url: `${api.url}/{id}` }, concurrency }, rows).summary;
    if (ok !== rows) throw new Error(`${ok} of ${rows} rows were stored`);
    report("rowcall", rows / seconds);
    report("bare loop", await bareLoop(api.url, concurrency, rows / 2));
  }
  api.close();
  return lines;
}
