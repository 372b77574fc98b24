import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, readdirSync, renameSync, rmSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { type Keys, leastPolicy, MinioAdmin } from "../scripts/minio-admin.js";
import { clickhouseServer } from "../scripts/services/clickhouse.js";
import { kafkaServer, oauthProperties, unsignedToken } from "../scripts/services/kafka.js";
import { minioServer } from "../scripts/services/minio.js";
import { freePort } from "../scripts/services/ports.js";
import { S3_KEYS } from "../scripts/services/s3.js";
import { createStore } from "../src/clients/object-store/open-store.js";
import type { ObjectStore } from "../src/clients/object-store/store.js";
import { FatalError } from "../src/core/errors.js";
import { openRowFile } from "../src/formats/row-files.js";
import type { RunSummary } from "../src/index.js";
import { bundledPath } from "../src/types/schema.js";
import { inFolder, type Line, median, percent, rowcall, serve, withServers } from "./harness.js";

const PROGRAM = join(import.meta.dirname, "../dist/cli/main.js");
const ROOT_KEYS = { access_key: S3_KEYS.S3_ACCESS_KEY, secret_key: S3_KEYS.S3_SECRET_KEY };
const COUNT = "SELECT uniqExact(request_id) FROM soak WHERE ok";
const RATE = 300;
const SAMPLE_MS = 2000;
/** In every other rotation, the old credentials stop working this long before the files change. */
const LATE_FILES_MS = 3000;
const DATA_FOLDER = "data folder";
/** Each has its metric, its unit, and the growth that is only noise. */
const GAUGES = {
  "heap MB": ["nodejs_heap_size_used_bytes", 2 ** 20, 5],
  "open files": ["process_open_fds", 1, 5],
  "data folder, KB": [DATA_FOLDER, 2 ** 10, 1024],
  "resident MB": ["process_resident_memory_bytes", 2 ** 20, 5],
  "buffers MB": ["nodejs_external_memory_bytes", 2 ** 20, 5],
  "handles and timers": ["nodejs_active_resources_total", 1, 5],
  "rows that some sink lacks": ["rowcall_lag_rows", 1, 10 * RATE],
} as const;
/** A gauge is flat if its last quarter is within this share, or within its noise, of its second quarter. */
const FLAT = 0.1;

type Sample = (name: string) => number;

/** One worker with all its parts, on a steady stream, while its credentials rotate. Does a row fail, or anything grow? */
export async function soak({ minutes = "30", period = "60" }: { minutes?: string; period?: string }): Promise<Line[]> {
  const [count, periodMs] = [Math.round(RATE * 60 * Number(minutes)), Number(period) * 1000];
  if (!(count > 0 && periodMs >= 10_000))
    throw new Error("--minutes must be above 0, and --period at least 10 seconds");
  const tokens = new Set<string>();
  const turnedAway = new Set<unknown>();
  let refusedCalls = 0;
  const api = await serve(({ headers }, response) => {
    const [luck, key] = [Math.random(), headers["idempotency-key"]];
    if (!tokens.has(`${headers.authorization}`)) {
      refusedCalls++;
      return void response.writeHead(401).end();
    }
    // A row is turned away at most once, so that only a rotation can fail it.
    const isBusy = !turnedAway.delete(key) && luck < 0.02;
    if (isBusy) turnedAway.add(key);
    setTimeout(() => response.writeHead(isBusy ? 503 : 200).end('{"plan":"team"}'), luck > 0.99 ? 2000 : 20);
  });
  const [port, saslPort] = [await freePort(), await freePort()];

  const work = async (dir: string, [brokers, url = "", endpoint = ""]: string[]): Promise<Line[]> => {
    const storeOf = (keys: Keys, prefix: string): Promise<ObjectStore> =>
      createStore({ endpoint, bucket: "soak", prefix, create_bucket: true, timeout: 30_000, ...keys });
    const [results, reports] = [await storeOf(ROOT_KEYS, "soak"), await storeOf(ROOT_KEYS, "soak-reports")];
    await results.make();
    const admin = new MinioAdmin(endpoint, ROOT_KEYS);
    let revokeLatest = async (): Promise<void> => {};
    let rotations = -1;

    async function rotate(): Promise<void> {
      const user = await admin.addUser(leastPolicy("soak", "soak", "soak-reports"));
      const [keys, token, revoke] = [await admin.temporaryKeys(user), randomUUID(), revokeLatest];
      tokens.add(`Bearer ${token}`);
      revokeLatest = async () => {
        tokens.delete(`Bearer ${token}`);
        await admin.removeUser(user);
        const store = await storeOf(keys, "soak");
        const outcome = await store.exists().catch((error) => error);
        store.close();
        if (!(outcome instanceof FatalError)) throw new Error(`the old S3 keys are not refused: ${outcome}`);
      };
      const isLate = ++rotations % 2 === 1;
      if (isLate) await revoke().then(() => sleep(LATE_FILES_MS));
      // The broker ends a session when its token expires.
      publish(dir, rotations, { ...keys, token, kafka_token: unsignedToken("worker", (1.5 * periodMs) / 1000) });
      if (!isLate) await revoke();
    }

    const file = (name: string): string => `\${file:secrets/${name}}`;
    const source = { type: "kafka", brokers, topic: "soak", format: "avro", schema: bundledPath("user-event") };
    const keys = Object.fromEntries(["access_key", "secret_key", "session_token"].map((key) => [key, file(key)]));
    const sasl = { mechanism: "oauthbearer", token: file("kafka_token") };
    const config = {
      name: "soak",
      source: { ...source, brokers: `127.0.0.1:${saslPort}`, sasl },
      request: { url: `${api.url}/{user_id}`, auth: { type: "bearer", token: file("token") } },
      sinks: [
        { type: "clickhouse", url },
        { type: "s3", endpoint, bucket: "soak", ...keys },
      ],
      report: true,
      monitor: { port },
    };
    writeFileSync(join(dir, "soak.json"), JSON.stringify(config));
    writeFileSync(join(dir, "feed.json"), JSON.stringify({ name: "feed", source }));
    await rowcall(dir, "generate", "feed.json", "--count", "1", "--partitions", "6");
    await rotate();

    const data = join(dir, "data");
    mkdirSync(data);
    const env = { ...process.env, ROWCALL_DATA_DIR: data };
    const worker = spawn(process.execPath, [PROGRAM, "run", "soak.json", "--json"], { cwd: dir, env });
    const ended = Promise.all([text(worker.stdout), text(worker.stderr), once(worker, "close")]);
    const stopping = new AbortController();
    const rotating = (async (): Promise<void> => {
      for (let at = Date.now() + periodMs; ; at += periodMs)
        await sleep(at - Date.now(), undefined, { signal: stopping.signal }).then(rotate);
    })();
    const broken = Promise.race([rotating, ended]).then(async () => {
      throw new Error(`the worker has ended:\n${(await ended)[1].slice(-3000)}`);
    });
    const wait = (ms: number): Promise<void> => Promise.race([sleep(ms), broken]);
    /** Asks until the worker answers, or has ended. */
    const scrape = async (): Promise<Sample> => {
      const answer = fetch(`http://127.0.0.1:${port}/metrics`).then((response) => response.text());
      const metrics = await answer.catch(() => undefined);
      if (metrics === undefined) return wait(200).then(scrape);
      const lines = (name: string): RegExpExecArray[] => [
        ...metrics.matchAll(new RegExp(`^${name}\\{.*\\} (.*)$`, "gm")),
      ];
      const bytes = bytesIn(data);
      return (name) => (name === DATA_FOLDER ? bytes : lines(name).reduce((sum, [, value]) => sum + Number(value), 0));
    };

    const samples: Sample[] = [];
    let idle: string;
    try {
      await scrape();
      const generating = rowcall(dir, "generate", "feed.json", "--count", `${count}`, "--rate", `${RATE}`);
      while (!(await Promise.race([generating, wait(SAMPLE_MS)]))) samples.push(await scrape());
      for (let waits = 0; waits < 150 && (await scrape())("rowcall_lag_rows") > 0; waits++) await wait(SAMPLE_MS);
      // A full run waits for the last minute's report before it measures the idle worker.
      const idleMs = Math.min(60_000, Number(minutes) * 2000);
      await wait(idleMs);
      const before = (await scrape())("process_cpu_seconds_total");
      await wait(idleMs);
      idle = percent((await scrape())("process_cpu_seconds_total") - before, idleMs / 1000);
    } finally {
      worker.kill();
      await ended;
      stopping.abort();
    }

    const [summary, log] = await ended;
    const warnings = log.split("\n").filter((line) => /"level":"(warn|error)"/.test(line));
    for (const line of warnings.slice(0, 20)) console.log(line);
    const { failed } = JSON.parse(summary) as RunSummary;
    const inClickhouse = Number(await (await fetch(url, { method: "POST", body: COUNT })).text());
    const [inS3, written] = [
      await rowsIn(results),
      (await keysIn(reports)).filter((key) => key.endsWith(".json")).length,
    ];
    for (const store of [results, reports]) store.close();
    const line = (measure: string, value: string | number, verdict = ""): Line => ({ measure, value, verdict });
    const whole = (rows: number): string => (rows === count + 1 ? "all" : `NOT all of ${count + 1}`);
    return [
      line("failed rows", failed, failed === 0 ? "none" : "SOME FAILED"),
      line("rows in ClickHouse", inClickhouse, whole(inClickhouse)),
      line("rows in S3", inS3, whole(inS3)),
      line("reports", written),
      line("rotations", rotations),
      line("calls refused for an old token", refusedCalls),
      line("warnings", warnings.length),
      ...Object.entries(GAUGES).map(([measure, [name, unit, noise]]) => {
        const quarters = [0, 1, 2, 3].map((at) => {
          const some = samples.slice((at * samples.length) / 4, ((at + 1) * samples.length) / 4);
          return Math.round(median(some.map((read) => read(name))) / unit);
        });
        const [, second = 0, , last = 0] = quarters;
        const isFlat = last - second <= Math.max(noise, FLAT * second);
        return line(`${measure}, median of each quarter`, quarters.join(", "), isFlat ? "flat" : "GROWS");
      }),
      line("processor when idle", `${idle} of a core`),
    ];
  };
  const withOauth = { listeners: { SASL_PLAINTEXT: saslPort }, properties: oauthProperties("SASL_PLAINTEXT") };
  return inFolder((dir) =>
    withServers([(own) => kafkaServer(own, withOauth), clickhouseServer, minioServer], (addresses) =>
      work(dir, addresses),
    ),
  ).finally(api.close);
}

/** As Kubernetes does it: the files are written to a new folder, and a link to that folder is swapped. */
function publish(dir: string, version: number, files: Record<string, string>): void {
  mkdirSync(join(dir, `..${version}`));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(dir, `..${version}`, name), content);
  symlinkSync(`..${version}`, join(dir, "next"));
  renameSync(join(dir, "next"), join(dir, "secrets"));
  rmSync(join(dir, `..${version - 1}`), { recursive: true, force: true });
}

function bytesIn(folder: string): number {
  const names = readdirSync(folder, { recursive: true, encoding: "utf8" });
  return names.reduce((sum, name) => sum + (statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0), 0);
}

async function keysIn(store: ObjectStore): Promise<string[]> {
  const keys = [];
  for await (const { key } of store.list("", undefined, true)) keys.push(key);
  return keys;
}

async function rowsIn(store: ObjectStore): Promise<number> {
  let rows = 0;
  for (const key of await keysIn(store)) {
    const bytes = key.endsWith(".parquet") && (await store.file(key));
    if (bytes) for await (const { texts } of (await openRowFile("parquet", bytes)).rows()) rows += texts.length;
  }
  return rows;
}
