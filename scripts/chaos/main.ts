// npm run chaos -- [--rows N] [--faults N] [--seed N] [--id] [--keep]
//
// Three workers share a data folder and run on real servers, while things are killed. With --id, rows are identified by
// ids that repeat across partitions (records.ts). --keep leaves the logs and the data in place. Progress goes to stderr,
// and the outcome to stdout. repeats.ts says how a repeated call is put down to a fault.

import { existsSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { seeded } from "../../src/cli/generate/seeded.js";
import { Producer } from "../../src/clients/kafka/producer.js";
import { dataFolder } from "../../src/config/data-folder.js";
import { messageOf } from "../../src/core/errors.js";
import { GroupWatcher } from "../../src/sources/kafka/group-watcher.js";
import { kafkaOptions } from "../../src/sources/kafka/options.js";
import { clickhouseServer } from "../services/clickhouse.js";
import { kafkaServer } from "../services/kafka.js";
import { minioServer } from "../services/minio.js";
import { S3_KEYS } from "../services/s3.js";
import { slowApi } from "./api.js";
import { audit } from "./audit.js";
import { idsIn, messageFor, PARTITIONS } from "./records.js";
import { type Fault, Repeats } from "./repeats.js";
import { Workers } from "./workers.js";

/** A kill or a freeze stalls its partitions for this long. */
const SESSION_MS = 3000;
const CONCURRENCY = 20;
const BROKER = {
  "group.min.session.timeout.ms": SESSION_MS,
  // A restarted broker waits until the session of its killed self has ended, which is 9 s by default.
  "broker.session.timeout.ms": 3000,
  "broker.heartbeat.interval.ms": 300,
};
const PATIENCE_MS = 300_000;

const option = (value: number): { type: "string"; default: string } => ({ type: "string", default: String(value) });
const flag = { type: "boolean", default: false } as const;
const { values } = parseArgs({
  options: { rows: option(1_000_000), faults: option(54), seed: option(1), id: flag, keep: flag },
});
const [rows, faults, random] = [Number(values.rows), Number(values.faults), seeded(Number(values.seed))];
if (![rows, faults].every(Number.isInteger) || faults < 1 || rows < faults) {
  console.error("--rows and --faults must be whole numbers, with at least one fault, and a row for each fault.");
  process.exit(2);
}
const hasTwins = values.id;
const startedAt = performance.now();
const seconds = (): number => Math.round((performance.now() - startedAt) / 1000);

async function until(what: string, condition: () => unknown): Promise<void> {
  const deadline = performance.now() + PATIENCE_MS;
  for (let problem = ""; ; await sleep(50)) {
    try {
      if (await condition()) return;
    } catch (error) {
      problem = `: ${messageOf(error)}`;
    }
    if (performance.now() > deadline) throw new Error(`gave up waiting for ${what}${problem}`);
  }
}

const dir = mkdtempSync(join(tmpdir(), "rowcall-chaos-"));
const env = { ...process.env, ROWCALL_DATA_DIR: join(dir, "data") };
const repeats = new Repeats(rows, CONCURRENCY);
let onCall: (() => void) | undefined;
const servers = {
  S3: await minioServer(join(dir, "s3")),
  ClickHouse: await clickhouseServer(join(dir, "clickhouse")),
  Kafka: await kafkaServer(join(dir, "kafka"), { properties: BROKER }),
  "the API": await slowApi((call) => {
    repeats.called(call);
    onCall?.();
  }),
};
const api = servers["the API"];
const source = { type: "kafka", brokers: [servers.Kafka.address], topic: "chaos", session_timeout: `${SESSION_MS}ms` };
const bucket = {
  endpoint: servers.S3.address,
  bucket: "chaos",
  prefix: "chaos",
  create_bucket: true,
  access_key: S3_KEYS.S3_ACCESS_KEY,
  secret_key: S3_KEYS.S3_SECRET_KEY,
};
const sinks = [
  { type: "clickhouse", url: servers.ClickHouse.address },
  { type: "s3", ...bucket, object: { interval: "5s" } },
];
const config = join(dir, "chaos.json");
const request = { url: `${api.address}/{id}`, auth: { type: "bearer", token: `\${WORKER_TOKEN}` } };
const id = hasTwins ? ["id"] : undefined;
writeFileSync(config, JSON.stringify({ name: "chaos", source, id, concurrency: CONCURRENCY, request, sinks }));
const topic = { ...kafkaOptions.parse(source), group: "chaos" };
const [producer, watcher] = [
  new Producer({ ...topic, compression: "gzip", partitions: PARTITIONS }),
  new GroupWatcher(topic),
];
let workers: Workers | undefined;

async function stopAll(): Promise<void> {
  await workers?.stop("SIGKILL");
  for (const server of Object.values(servers)) await server.stop();
}
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => stopAll().then(() => process.exit(1)));

const pick = <T>(items: T[]): T | undefined => items[Math.floor(random() * items.length)];
const frozen = new Set<number>();

/** Strikes a worker that has calls in flight, if any has. */
function strike(signal: "SIGKILL" | "SIGSTOP"): Fault {
  const awake = [...(workers?.running.keys() ?? [])].filter((worker) => !frozen.has(worker));
  const calling = awake.filter((worker) => [...api.open].some((call) => call.worker === worker));
  const worker = pick(calling.length > 0 ? calling : awake) ?? -1;
  workers?.running.get(worker)?.kill(signal);
  return repeats.struck(signal, worker, api.open);
}

const FAULTS: Record<string, () => Promise<unknown>> = {
  SIGKILL: async () => strike("SIGKILL"),
  // The next fault may come while the worker sleeps, or as it wakes.
  async SIGSTOP() {
    const fault = strike("SIGSTOP");
    const { worker = -1 } = fault;
    frozen.add(worker);
    void sleep(SESSION_MS + 1500 + random() * 3000).then(() => {
      workers?.running.get(worker)?.kill("SIGCONT");
      fault.endedAt = performance.now();
      frozen.delete(worker);
    });
  },
};
for (const [name, server] of Object.entries(servers)) {
  FAULTS[`restart of ${name}`] = async () => {
    const fault = repeats.struck(`restart of ${name}`, undefined, api.open);
    await server.stop();
    await sleep(random() * 1500);
    await server.start();
    fault.endedAt = performance.now();
  };
}

/** Resolves at a call once `goal` ids have been called, so that calls are in flight. Or when no id is left to call. */
async function untilCalled(goal: number, sent: number): Promise<void> {
  const reaching = new Promise<void>((resolve) => {
    onCall = () => repeats.reached >= goal && resolve();
  });
  let isOver = false;
  await Promise.race([reaching, until("calls", () => isOver || repeats.reached >= sent)]);
  isOver = true;
}

function answerLog(): { files: number; bytes: number } {
  const folder = join(dataFolder({ env, baseDir: dir }), "chaos+answers");
  const names = existsSync(folder) ? readdirSync(folder) : [];
  const sizes = names.map((name) => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0);
  return { files: names.length, bytes: sizes.reduce((sum, size) => sum + size, 0) };
}

try {
  await Promise.all(Object.values(servers).map((server) => server.start()));
  await producer.open(true);
  workers = new Workers(config, 3, join(dir, "workers.log"), env);
  let deck: string[] = [];
  let mostLogged = 0;
  // Each fault meets a share of the rows, part of which has been called.
  for (let round = 0, sent = 0; round < faults; round++) {
    const upTo = Math.round((rows * (round + 1)) / faults);
    const messages = Array.from({ length: upTo - sent }, (_, at) => messageFor(sent + at, hasTwins, random));
    await until(
      "Kafka",
      async () => (await watcher.positions()).length > 0 && producer.send(messages).then(() => true),
    );
    await untilCalled(idsIn(sent + 1 + random() * 0.6 * (upTo - sent), hasTwins), idsIn(upTo, hasTwins));
    sent = upTo;
    if (deck.length === 0) deck = Object.keys(FAULTS);
    const [fault = ""] = deck.splice(Math.floor(random() * deck.length), 1);
    const striking = FAULTS[fault]?.();
    mostLogged = Math.max(mostLogged, answerLog().bytes);
    const { calls, reached } = repeats;
    console.error(
      `${seconds()} s, ${reached} called, ${calls - reached} repeats. Fault ${round + 1} of ${faults}: ${fault}`,
    );
    await striking;
  }
  await until("the last commit", async () => (await watcher.positions()).every(({ lag }) => lag === 0));
  await until("the frozen workers to wake", () => frozen.size === 0);
  const inTopic = (await watcher.positions()).reduce((sum, { end }) => sum + Number(end), 0);
  if (inTopic !== rows) throw new Error(`the topic has ${inTopic} records and not ${rows}, so nothing can be audited`);
  await workers.stop("SIGTERM");

  console.error(`${seconds()} s: the audit`);
  const found = await audit(
    "chaos",
    { rows, hasTwins },
    servers.ClickHouse.address,
    { ...bucket, timeout: 30_000 },
    join(dir, "objects"),
  );
  const outcome = {
    ...{ rows, ids: idsIn(rows, hasTwins), ...found, ...repeats.report() },
    answer_log: { left: answerLog(), most_bytes_at_a_fault: mostLogged },
    ...{ worker_exits: workers.exits, seconds: seconds() },
  };
  console.log(JSON.stringify(outcome, null, 2));
  const misses = [found.rows_lost, found.rows_doubled, [found.rows_failed, found.rows_wrong]].flatMap(Object.values);
  if (misses.some((count) => count !== 0)) throw new Error("a guarantee was broken");
  await stopAll();
  if (values.keep) console.error(`The logs are in ${dir}.`);
  else rmSync(dir, { recursive: true });
  process.exit(0);
} catch (error) {
  console.error(`${messageOf(error)}. The logs are in ${dir}.`);
  await stopAll();
  process.exit(1);
}
