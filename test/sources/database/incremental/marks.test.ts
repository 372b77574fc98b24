import { cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { repeated, startApi } from "../../../support/api.js";
import { CLICKHOUSE_URL, query } from "../../../support/clickhouse.js";
import { POSTGRESQL } from "../../../support/databases.js";
import { BROKERS, createTopic, NO_SERVERS } from "../../../support/kafka.js";
import { LAKES, useJudge } from "../../../support/lake.js";
import { NO_PYTHON } from "../../../support/peer.js";
import { jsonLines, spawnCli, tempDir } from "../../../support/project.js";
import { rowsIn } from "../../../support/s3.js";
import { forever, until } from "../../../support/wait.js";
import { nights, notesOf } from "./nights.js";

const judge = useJudge();
const clickhouse = { type: "clickhouse", url: CLICKHOUSE_URL };
const CHANGE = "UPDATE $T SET note = 'A', version = 4 WHERE id = 1; INSERT INTO $T VALUES (4, 'd', 5)";
const VERSIONS = ["1A", "1a", "2b", "3c", "4d"];

const start = ({ dir }, command, ...flags) => spawnCli([command, "pipeline.json", ...flags], { cwd: dir });
const loseDataFolder = ({ dir }) => rmSync(join(dir, ".rowcall"), { recursive: true });

describe.skipIf(!POSTGRESQL.url || NO_SERVERS || NO_PYTHON)("the mark", () => {
  test("stays through a killed night, and the next night fills every sink and pays for no stored row", async () => {
    let isHanging = true;
    const api = await startApi(({ id }) => (isHanging && id === "d" ? forever : undefined));
    const topic = await createTopic(1);
    const sinks = [clickhouse, { type: "s3", path: "objects" }, { type: "kafka", brokers: BROKERS, topic: topic.name }];
    const pipeline = await nights({ sinks, request: { url: `${api.url}/{note}` }, checkpoint: { interval: "20ms" } });
    const { run, sql, where } = pipeline;
    await run({ source: { ...pipeline.source, split: { column: "id", width: 2 } } }, { load: "monday" });
    await sql(CHANGE);
    const killed = start(pipeline, "run", "--json", "--load", "tuesday");
    // The first range is on the staging branch, and the second waits for its call.
    await until(() => api.counts.has("d") && killed.storedRows() === 1);
    await until(async () => (await judge("history", where)).branches.length > 1, 300);
    await killed.kill();
    isHanging = false;

    const [status] = jsonLines((await start(pipeline, "status", "--json").done).stdout);
    expect(status.mark).toEqual({ column: "version", value: "3", next_from: "3", load: "monday" });
    expect(notesOf(await judge("read", where))).toEqual(["1a", "2b", "3c"]);
    expect(await run({}, { load: "wednesday" })).toMatchObject({ ok: 1, skipped: 1 });
    expect(await run({}, { load: "thursday" })).toMatchObject({ rows: 0 });

    expect(repeated(api)).toEqual(["d"]);
    expect(notesOf(await judge("read", where))).toEqual(VERSIONS);
    expect(notesOf(await query(`SELECT id, note FROM ${pipeline.name}`))).toEqual(VERSIONS);
    expect(notesOf(await rowsIn(`${pipeline.dir}/objects`))).toEqual(VERSIONS);
    expect([...new Set(notesOf((await topic.records()).map(({ value }) => JSON.parse(value))))]).toEqual(VERSIONS);
  });

  test("is in the data folder where no sink keeps it: --limit leaves it, and losing it costs no call", async () => {
    const api = await startApi();
    const pipeline = await nights({ strategy: null, sinks: [clickhouse], request: { url: `${api.url}/{note}` } });
    const { run, sql } = pipeline;
    await run();
    await sql(CHANGE);
    expect(await run({}, { load: "limited", limit: 1 })).toMatchObject({ ok: 1 });
    expect(await run({}, { load: "whole" })).toMatchObject({ rows: 2, ok: 1 });
    expect(await run()).toMatchObject({ rows: 0 });
    loseDataFolder(pipeline);
    expect(await run()).toMatchObject({ rows: 4, skipped: 4 });

    expect(api.calls).toHaveLength(5);
    expect(notesOf(await query(`SELECT id, note FROM ${pipeline.name}`))).toEqual(VERSIONS);
  });

  test("outlives the data folder in Iceberg, and goes with a reset or with the table", async () => {
    const pipeline = await nights();
    const { run, sql, where } = pipeline;
    await run({}, { load: "monday" });
    await sql(CHANGE);
    loseDataFolder(pipeline);
    expect(await run({}, { load: "monday" })).toMatchObject({ rows: 0, finished: true });
    expect(await run({}, { load: "tuesday" })).toMatchObject({ rows: 2 });
    expect(notesOf(await judge("read", where))).toEqual(VERSIONS);

    rmSync(where, { recursive: true });
    expect(await run({}, { load: "tuesday" })).toMatchObject({ rows: 4 });
    expect((await start(pipeline, "reset", "--yes").done).code).toBe(0);
    expect(await run()).toMatchObject({ rows: 4 });
    expect(notesOf(await judge("read", where))).toEqual(["1A", "2b", "3c", "4d"]);
  });

  test("is that of the sink which is furthest behind, and a new sink gets every row", async () => {
    const second = await LAKES["a folder"]();
    const sinks = [clickhouse, { ...second.sink, strategy: "merge_upsert" }];
    const { run, sql, config, dir, where, warnings } = await nights({ strategy: "merge_upsert", sinks });
    await run();
    const backup = tempDir();
    cpSync(where, backup, { recursive: true });
    await sql(CHANGE);
    await run();
    rmSync(where, { recursive: true });
    cpSync(backup, where, { recursive: true });

    await expect(run({ sinks: config.sinks.with(1, second.sink) })).rejects.toThrow(
      "another sink lacks the latest load",
    );
    expect(await run()).toMatchObject({ rows: 2 });
    expect(notesOf(await judge("read", where))).toEqual(["1A", "2b", "3c", "4d"]);
    await run({ sinks: [...config.sinks, { type: "s3", path: "objects" }] });
    expect(warnings()).toMatch(/reads every row, since .*objects.* lacks the earlier loads/);
    expect(notesOf(await rowsIn(`${dir}/objects`))).toEqual(["1A", "2b", "3c", "4d"]);
  });

  test("is given up when other rows are chosen, which an append refuses", async () => {
    const [merged, appended] = [await nights({ strategy: "merge_upsert" }), await nights()];
    const reading = ({ run, source }, changes) => run({ source: { ...source, ...changes } });
    for (const pipeline of [merged, appended]) {
      await reading(pipeline, { where: "id > 1" });
      const same = { where: "id\n  > 1", split: { column: "id" } };
      expect(await reading(pipeline, same)).toMatchObject({ rows: 0 });
    }
    const query = { table: undefined, query: `SELECT * FROM ${merged.source.table}` };
    const keyed = [{ ...merged.sink, strategy: "merge_upsert", key: "id" }];
    for (const changes of [{ where: "id > 0" }, query, { ...query, incremental: { column: "id" } }]) {
      expect(await merged.run({ source: { ...merged.source, ...changes }, sinks: keyed })).toMatchObject({ rows: 3 });
      expect(merged.warnings()).toBe("this load reads every row, since the settings that choose the rows have changed");
    }
    await expect(reading(appended, {})).rejects.toThrow("would get its rows a second time");
    expect(notesOf(await judge("read", appended.where))).toEqual(["2b", "3c"]);
  });

  test("moves past failed rows, and a replay on a later night merges those that have not changed", async () => {
    const api = await startApi(({ id, nth }) => ("ab".includes(id) && nth === 1 ? { status: 404 } : undefined));
    const request = { url: `${api.url}/{note}` };
    const pipeline = await nights({ strategy: "merge_upsert", sinks: [clickhouse], request });
    expect(await pipeline.run()).toMatchObject({ ok: 1, failed: 2 });
    await pipeline.sql(CHANGE);
    expect(await pipeline.run()).toMatchObject({ rows: 2, stored_failures: 2 });

    expect((await start(pipeline, "replay", "--failed", "--json").done).summary).toMatchObject({ ok: 2 });
    expect(notesOf(await judge("read", pipeline.where))).toEqual(["1A", "2b", "3c", "4d"]);
    expect(await pipeline.run()).toMatchObject({ rows: 0 });
  });

  test("with id warns that changes are passed over, and refresh.changed then catches up", async () => {
    const api = await startApi();
    const config = { id: "id", request: { url: `${api.url}/{note}` }, sinks: [clickhouse] };
    const { run, sql, where, warnings } = await nights({ strategy: "merge_upsert", ...config });
    await run();
    await sql(CHANGE);
    expect(await run()).toMatchObject({ ok: 1, skipped: 1, outdated: 1 });
    expect(warnings()).toContain('"refresh: { changed: true }" stores its changes');

    expect(await run({ refresh: { changed: true } })).toMatchObject({ rows: 4, calls: 1 });
    expect(notesOf(await judge("read", where))).toEqual(["1A", "2b", "3c", "4d"]);
  });
});
