import type { ServerResponse } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { type Line, percent, serve, startWorker } from "./harness.js";

const LATENCY_MS = 50;
const CAPACITY = 40;
const RUN_MS = 30_000;
const FIXED = [20, 30, 40];

/** What the API does with a call beyond its capacity. */
const EXCESS = ["429", "429 with Retry-After: 1", "queue"] as const;

/** Runs for a fixed time from the first call, against an API whose capacity halves in the middle. */
async function measure(
  excess: (typeof EXCESS)[number],
  concurrency: number | "auto",
): Promise<{ rate: number; throttled: string }> {
  const queue: ServerResponse[] = [];
  const counts = { calls: 0, served: 0, throttled: 0, busy: 0 };
  let capacity = CAPACITY;
  const work = (response: ServerResponse): void => {
    counts.busy++;
    setTimeout(() => {
      counts.busy--;
      counts.served++;
      response.end("{}");
      while (queue.length > 0 && counts.busy < capacity) work(queue.shift() as ServerResponse);
    }, LATENCY_MS);
  };
  const api = await serve((_, response) => {
    counts.calls++;
    if (counts.busy < capacity) work(response);
    else if (excess === "queue") queue.push(response);
    else if (++counts.throttled) response.writeHead(429, excess === "429" ? {} : { "retry-after": "1" }).end();
  });

  const worker = startWorker({ request: { url: `${api.url}/{id}` }, concurrency }, 500_000);
  while (counts.calls === 0) await sleep(5);
  await sleep(RUN_MS / 2);
  capacity /= 2;
  await sleep(RUN_MS / 2);
  const { calls, served, throttled } = counts;
  worker.process.kill("SIGTERM");
  await worker.summary;
  api.close();
  return { rate: (served * 1000) / RUN_MS, throttled: percent(throttled, calls) };
}

/** `concurrency: auto` beside the fixed setting that serves the most rows, however much that one is throttled. */
export async function auto(): Promise<Line[]> {
  const lines: Line[] = [];
  for (const excess of EXCESS) {
    let best = { concurrency: 0, rate: 0, throttled: "" };
    for (const concurrency of FIXED) {
      const fixed = await measure(excess, concurrency);
      if (fixed.rate > best.rate) best = { concurrency, ...fixed };
    }
    const { rate, throttled } = await measure(excess, "auto");
    lines.push({
      "beyond capacity": excess,
      "best fixed": best.concurrency,
      "its rows a second": Math.round(best.rate),
      "its calls throttled": best.throttled,
      "auto's throughput": percent(rate, best.rate),
      "auto's calls throttled": throttled,
    });
  }
  return lines;
}
