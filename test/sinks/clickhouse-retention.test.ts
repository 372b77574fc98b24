import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { checkConfig } from "../../src/config/load.js";
import { configSchema } from "../../src/config/schema.js";
import { Connection } from "../../src/sinks/clickhouse/connection.js";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { eventsAt, totalsIn } from "../support/events.js";
import { createTopic, NO_SERVERS } from "../support/kafka.js";
import { idsCsv, spawnCli, uniqueName } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { USER_EVENT } from "../support/schemas.js";
import { until } from "../support/wait.js";

const DAY_MS = 86_400_000;
const SERVER = { type: "clickhouse", url: CLICKHOUSE_URL };
const s3At = (path) => ({ type: "s3", path });

/** Results that `work` stores are this old. */
async function daysAgo(days, work) {
  const { now } = Date;
  const clock = vi.spyOn(Date, "now").mockImplementation(() => now() - days * DAY_MS);
  return work().finally(() => clock.mockRestore());
}

async function jobOf(config = {}, files = { "rows.csv": idsCsv(2) }) {
  const api = await startApi();
  const job = localProject({ request: { url: `${api.url}/{id}` }, sinks: [SERVER], ...config }, files);
  const warnings = () => job.logs.flatMap(({ level, message }) => (level === "warn" ? message : [])).join("\n");
  const cli = (changes, command, ...args) => {
    job.write("pipeline.json", { ...job.config, ...changes });
    return spawnCli([command, "pipeline.json", ...args], { cwd: job.dir }).done;
  };
  return { ...job, api, warnings, cli };
}

async function ttlOf(table) {
  const [{ engine_full }] = await query(`SELECT engine_full FROM system.tables WHERE name = '${table}_raw'`);
  return /TTL (.*) SETTINGS/.exec(engine_full)?.[1];
}
const ttl = (days) => `toDateTime(fetched_at) + toIntervalSecond(${days * 86_400})`;
const rawRows = async (table) => (await query(`SELECT count() AS n FROM ${table}_raw`))[0].n;

test.each([
  [{ retention: "90d", sinks: [s3At("bucket")] }, "no sink is one"],
  [{ retention: 90 }, "with a unit"],
  [{ retention: "1500ms" }, "whole seconds"],
  [{ retention: "36500d" }, "at most 10000d"],
  [{ sinks: [{ type: "clickhouse", url: "http://localhost", tls: {} }] }, "starts with https://"],
  [{ sinks: [{ type: "clickhouse", path_prefix: "/a" }] }, 'no effect without "url"'],
])("the config %j is refused", (keys, problem) => {
  const config = { name: "a", source: { type: "file", path: "a.csv" }, ...keys };
  expect(() => checkConfig(config, ".", {}, configSchema)).toThrow(problem);
});

test("embedded ClickHouse deletes old results when retention is added, and overdue ones at each start", async () => {
  const job = await jobOf({ sinks: [{ type: "clickhouse" }] });
  await daysAgo(3, () => job.run());
  expect(await job.run({ retention: "4d" })).toMatchObject({ skipped: 2 });
  expect(await job.run({ retention: "2d" })).toMatchObject({ calls: 2 });

  const connection = await Connection.open({ folder: join(job.dir, ".rowcall", "v1", job.name) });
  onTestFinished(() => connection.close());
  // The engine stays open, and only a mutation can delete, so the run's own deletion shows.
  await connection.run(`ALTER TABLE ${job.name}_raw MODIFY SETTING max_bytes_to_merge_at_max_space_in_pool = 1`);
  await connection.run(`SYSTEM STOP TTL MERGES ${job.name}_raw`);
  await connection.run(
    `INSERT INTO ${job.name}_raw (request_id, source_offset, fetched_at) SELECT toString(number), 9, now() - number * 3 * 86400 FROM numbers(2)`,
  );
  await connection.run(`SYSTEM START TTL MERGES ${job.name}_raw`);
  await job.run({ retention: "2d" });
  expect(await connection.column(`SELECT request_id FROM ${job.name}_raw WHERE source_offset = 9`)).toEqual(["0"]);
});

describe.skipIf(!CLICKHOUSE_URL)("retention on a server", () => {
  test.each([{}, { id: "id" }])("is set, changed and removed by a run, and keeps newer results (%j)", async (keys) => {
    const job = await jobOf(keys);
    await daysAgo(3, () => job.run({ retention: "90d" }));
    expect(await ttlOf(job.name)).toBe(ttl(90));
    expect(job.warnings()).toContain("each run reads the whole file");
    job.write("rows.csv", idsCsv(3));
    expect(await job.run()).toMatchObject({ skipped: 2, calls: 1 });
    expect(await ttlOf(job.name)).toBeUndefined();

    await job.run({ retention: "2d" });
    expect(job.warnings()).toContain("deleting 2 results");
    await until(async () => (await query(`SELECT 1 FROM ${job.name} WHERE fetched_at < now() - 86400`)).length === 0);
    await job.run({ retention: "2d" });
    expect(job.api.calls.map(({ id }) => Number(id)).sort()).toEqual([0, 0, 1, 1, 2]);
  });

  test("is changed by no other command, and check says what a run would delete", async () => {
    const job = await jobOf();
    await daysAgo(3, () => job.run({ retention: "90d" }));

    expect((await job.cli({ retention: "1d" }, "check", "--connect")).stderr).toContain("a run will delete 2 results");
    expect((await job.cli({ retention: "1d" }, "sql", "SELECT 1")).code).toBe(0);
    expect(await ttlOf(job.name)).toBe(ttl(90));
  });

  test("leaves the user's own TTL alone", async () => {
    const job = await jobOf();
    await job.run({ retention: "1d" });
    await query(`ALTER TABLE ${job.name}_raw MODIFY TTL toDateTime(fetched_at) + INTERVAL 7 DAY`);

    await expect(job.run({ retention: "1d" })).rejects.toThrow("has a TTL that rowcall did not set");
    await job.run({ retention: "7d" });
    await job.run();
    expect(await ttlOf(job.name)).toContain("toIntervalDay(7)");
  });

  test("never changes how long another pipeline's results are kept", async () => {
    const table = uniqueName();
    const [first, second] = [
      await jobOf({ sinks: [{ ...SERVER, table }] }),
      await jobOf({ sinks: [{ ...SERVER, table }] }),
    ];
    await first.run({ retention: "2d" });
    await expect(second.run()).rejects.toThrow(`keeps results for 2d, and is shared with ${first.name}`);
    await second.run({ retention: "48h" });
    await expect(first.run()).rejects.toThrow(`shared with ${second.name}`);
    const refusal = await first.run({ retention: "1d" }).catch((error) => error);
    expect(await ttlOf(table)).toBe(ttl(2));

    await query(/'(ALTER .*)'/.exec(refusal.message)[1]);
    for (const job of [first, second]) expect(await job.run({ retention: "1d" })).toMatchObject({ skipped: 2 });
  });

  test("calls no row that S3 still holds, and does not put its expired result back, unless a new sink needs it", async () => {
    const job = await jobOf({ sinks: [SERVER, s3At("bucket")] });
    await daysAgo(3, () => job.run());
    await job.run({ retention: "2d" });
    await until(async () => (await rawRows(job.name)) === 0);
    job.logs.length = 0;

    expect(await job.run({ retention: "2d" })).toMatchObject({ skipped: 2, calls: 0, finished: true });
    expect(job.logs.filter(({ message }) => message === "batch stored")).toEqual([]);
    const sinks = [SERVER, s3At("bucket"), s3At("other")];
    expect(await job.run({ retention: "2d", sinks })).toMatchObject({ calls: 2, finished: true });
  });

  test("is not a TTL of the user's own, under which S3 puts back a result of any age", async () => {
    const job = await jobOf({ sinks: [SERVER, s3At("bucket")] });
    await daysAgo(3, () => job.run());
    await query(`TRUNCATE TABLE ${job.name}_raw`);
    await query(`ALTER TABLE ${job.name}_raw MODIFY TTL toDateTime(fetched_at) + INTERVAL 2 DAY`);
    await query(`SYSTEM STOP MERGES ${job.name}_raw`);

    expect(await job.run()).toMatchObject({ calls: 0, finished: true });
    expect(await rawRows(job.name)).toBe(2);
  });

  test("keeps the report of a minute that has lost rows, and revises one that has gained some", async () => {
    const config = {
      source: { type: "file", path: "events.jsonl", schema: USER_EVENT },
      request: undefined,
      id: "event_id",
    };
    const events = eventsAt([0, 1000, 2000, 60_000, 61_000]);
    const job = await jobOf({ ...config, report: { to: { path: "reports" } } }, {});
    const runOn = (...picked) => {
      job.write("events.jsonl", jsonl(picked.map((at) => events[at])));
      return job.run({ retention: "4d" });
    };
    await daysAgo(3, () => runOn(0, 1));
    await runOn(2, 3);
    await job.run({ retention: "2d" });
    await until(async () => (await rawRows(job.name)) === 2);
    await runOn(4);

    expect(Object.values(totalsIn(join(job.dir, "reports")))).toEqual([3, 2]);
  });

  test("is not a TTL of the user's own, under which a minute that has lost rows is revised", async () => {
    const source = { type: "file", path: "events.jsonl", schema: USER_EVENT };
    const config = { source, request: undefined, report: { to: { path: "reports" } } };
    const job = await jobOf(config, { "events.jsonl": jsonl(eventsAt([0, 1000, 2000])) });
    await job.run();
    await query(`ALTER TABLE ${job.name}_raw MODIFY TTL toDateTime(fetched_at) + INTERVAL 1 YEAR`);
    await query(`ALTER TABLE ${job.name}_raw DELETE WHERE source_offset = 0 SETTINGS mutations_sync = 1`);
    job.write("events.jsonl", "");
    await job.run();

    expect(Object.values(totalsIn(join(job.dir, "reports")))).toEqual([2]);
  });

  test.skipIf(NO_SERVERS)("gets a warning where the topic keeps records for longer", async () => {
    const topic = await createTopic(1, { config: { "retention.ms": 7 * DAY_MS } });
    const job = await jobOf({ source: { type: "kafka", brokers: topic.brokers, topic: topic.name } });
    const warning = `"retention" is 1d, and the topic ${topic.name} keeps records for 7d`;

    await job.run({ retention: "7d" });
    expect(job.warnings()).not.toContain("retention");
    await job.run({ retention: "1d" });
    expect(job.warnings()).toContain(warning);
    expect(await job.cli({ retention: "1d" }, "check", "--connect")).toMatchObject({
      code: 0,
      stderr: expect.stringContaining(warning),
    });
  });
});
