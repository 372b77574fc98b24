import { existsSync, readFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { logOfFile, logOfTopic } from "./apis/answer-log.js";
import { polling } from "./apis/polling.js";
import { auto } from "./auto.js";
import { copy, protobuf } from "./copy.js";
import { exporting } from "./export.js";
import { expressions, rules } from "./expressions.js";
import { hugeAnswers, tlsAnswers } from "./flow/large-answers.js";
import { wholeFlow } from "./flow/whole-flow.js";
import { freshness } from "./freshness.js";
import { type Line, measureAgainst, percent } from "./harness.js";
import { iceberg } from "./iceberg.js";
import { commits } from "./lake/commits.js";
import { partitions } from "./lake/partitions.js";
import { secondNight } from "./lake/second-night.js";
import { latency } from "./latency.js";
import { quota } from "./quota.js";
import { report } from "./report.js";
import { scale, workers } from "./scale.js";
import { sizing } from "./sizing.js";
import { soak } from "./soak.js";
import { file, tail, topic } from "./throughput.js";
import { workbook } from "./workbook.js";

const BENCHMARKS: Record<string, () => Promise<Line[]>> = {
  flow: () => wholeFlow(numberOf(values.rows), numberOf(values.rounds)),
  tls: () => tlsAnswers(numberOf(values.rows), numberOf(values.rounds)),
  "huge-answers": () => hugeAnswers(numberOf(values.rows)),
  file,
  topic,
  "log-file": logOfFile,
  "log-topic": logOfTopic,
  expressions,
  rules,
  polling,
  export: exporting,
  workbook,
  latency,
  tail,
  copy,
  protobuf,
  freshness,
  scale,
  workers,
  iceberg,
  partitions: () => partitions(numberOf(values.rows), numberOf(values.rounds)),
  "second-night": () => secondNight(numberOf(values.rows), numberOf(values.rounds)),
  commits: () => commits(numberOf(values.rows)),
  quota,
  auto,
  report,
  sizing,
  soak: () => soak(values),
};

function numberOf(flag: string | undefined): number | undefined {
  return flag === undefined ? undefined : Number(flag);
}

/** On Linux: processor time used so far, and time that the host of a virtual machine gave to others instead. */
function ticks(): { used: number; stolen: number } {
  const line = existsSync("/proc/stat") ? (readFileSync("/proc/stat", "utf8").split("\n")[0] ?? "") : "";
  const [user = 0, , system = 0, , , , interrupts = 0, stolen = 0] = line.split(/\s+/).slice(1).map(Number);
  return { used: user + system + interrupts, stolen };
}

const { values, positionals } = parseArgs({
  options: {
    against: { type: "string", multiple: true },
    minutes: { type: "string" },
    period: { type: "string" },
    rows: { type: "string" },
    rounds: { type: "string" },
  },
  allowPositionals: true,
});
for (const commit of values.against ?? []) measureAgainst(commit);
const names = positionals.length > 0 ? positionals : Object.keys(BENCHMARKS).filter((name) => name !== "soak");
for (const name of names) {
  const benchmark = BENCHMARKS[name];
  if (!benchmark) throw new Error(`No benchmark "${name}". There are: ${Object.keys(BENCHMARKS).join(", ")}`);
  console.log(name);
  const before = ticks();
  console.table(await benchmark());
  const [used, stolen] = [ticks().used - before.used, ticks().stolen - before.stolen];
  if (stolen > 0) console.log(`The host withheld ${percent(stolen, used + stolen)} of the processor time asked for.`);
}
