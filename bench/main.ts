import { auto } from "./auto.js";
import type { Line } from "./harness.js";
import { latency } from "./latency.js";
import { quota } from "./quota.js";

const BENCHMARKS: Record<string, () => Promise<Line[]>> = { latency, quota, auto };

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
for (const name of names) {
  const benchmark = BENCHMARKS[name];
  if (!benchmark) throw new Error(`No benchmark "${name}". There are: ${Object.keys(BENCHMARKS).join(", ")}`);
  console.log(name);
  console.table(await benchmark());
}
