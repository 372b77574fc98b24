import { describe, expect, test } from "vitest";
import { repeated, startApi } from "../support/api.js";
import { CLICKHOUSE_URL } from "../support/clickhouse.js";
import { idsTable, POSTGRESQL } from "../support/databases.js";
import { BROKERS, NO_SERVERS } from "../support/kafka.js";
import { byId, LAKES, useJudge } from "../support/lake.js";
import { NO_PYTHON } from "../support/peer.js";
import { idsCsv, project, uniqueName } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { record } from "../support/schemas.js";
import { forever, range, until } from "../support/wait.js";

const judge = useJudge();
const clickhouse = { type: "clickhouse", url: CLICKHOUSE_URL };
const SCHEMA = JSON.stringify(record({ id: "long" }));
const idsIn = async (where, filter = "true") => byId(await judge("read", where, filter)).map(({ id }) => Number(id));

async function overwritten() {
  const { sink, where } = await LAKES["a folder"]();
  return { sink: { ...sink, strategy: "insert_overwrite" }, where };
}

describe.skipIf(NO_PYTHON || NO_SERVERS)("an overwrite with failed rows", () => {
  test("of a file leaves the table as it was, until the file is corrected or the failures are allowed", async () => {
    const { sink, where } = await overwritten();
    const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
    const { run, write } = localProject({ source, sinks: [sink] }, { "row.avsc": SCHEMA });
    const load = (ids, changes = {}) => {
      write("rows.jsonl", jsonl(ids.map((id) => ({ id }))));
      return run(changes);
    };
    await load([1, 2]);
    for (const _ of range(2))
      await expect(load(["x", "y"])).rejects.toThrow(/^2 rows failed.*_rowcall_failed.*"allow_failed_rows: true"/);
    expect(await idsIn(where)).toEqual([1, 2]);

    await load([3, 4]);
    expect(await idsIn(where)).toEqual([3, 4]);
    await expect(load([5, "x"])).rejects.toThrow(/^1 row failed/);
    await load([5, "x"], { sinks: [{ ...sink, allow_failed_rows: true }] });
    expect(await judge("history", where)).toEqual({ rows: [2, 2, 1], branches: ["main"] });
  });

  test("is refused after a kill too, and a rerun calls only the failed rows", async () => {
    const { sink, where } = await overwritten();
    const api = await startApi(({ id, nth }) => {
      if (id === "3" && nth === 1) return forever;
      return id === "1" && nth <= 2 ? { status: 404 } : undefined;
    });
    const source = { type: "file", path: "rows.csv", schema: "row.avsc" };
    const pipeline = project(
      { source, request: { url: `${api.url}/{id}` }, sinks: [{ ...sink, interval: "10ms" }] },
      { "rows.csv": idsCsv(5), "row.avsc": SCHEMA },
    );
    const killed = pipeline.worker();
    await until(() => killed.storedRows() === 4);
    await killed.kill();

    expect(await pipeline.run()).toMatchObject({ code: 1, stderr: expect.stringContaining("1 row failed") });
    expect(await idsIn(where)).toEqual([]);
    expect(await pipeline.run()).toMatchObject({ code: 0, summary: { ok: 1, skipped: 4 } });
    expect(await idsIn(where, "ok = true")).toEqual(range(5));
    expect(await idsIn(where)).toEqual(range(5));
    expect([...new Set(repeated(api))].sort()).toEqual(["1", "3"]);
  });

  describe.skipIf(!POSTGRESQL.url).each([
    ["a file", async () => ({ type: "file", path: "rows.csv", schema: "row.avsc" })],
    ["a table", async () => (await idsTable(POSTGRESQL, 6, { split: { column: "id", width: 2 } })).source],
  ])("of %s beside ClickHouse", (_, createSource) => {
    async function refused() {
      const { sink, where } = await overwritten();
      const api = await startApi(({ id, nth }) => (id === "3" && nth === 1 ? { status: 404 } : undefined));
      const config = { source: await createSource(), request: { url: `${api.url}/{id}` }, sinks: [clickhouse, sink] };
      const files = { "rows.csv": idsCsv(6), "row.avsc": SCHEMA };
      const local = localProject(config, files);
      for (const _ of range(2)) await expect(local.run()).rejects.toThrow(/^1 row failed.*replay.* --failed/);
      expect(await idsIn(where)).toEqual([]);
      return { ...local, sink, where, api, replay: () => project(local.config, files).cli("replay", "--failed") };
    }

    test("is published by the run that follows a replay", async () => {
      const { run, replay, where, api } = await refused();
      expect(await replay()).toMatchObject({ code: 0 });
      expect(await idsIn(where)).toEqual([]);
      await run();
      expect(await idsIn(where, "ok = true")).toEqual(range(6));
      expect(await judge("history", where)).toEqual({ rows: [6], branches: ["main"] });
      expect(api.calls).toHaveLength(7);
    });

    test("is published with no further call once the failures are allowed", async () => {
      const { run, sink, where, api } = await refused();
      await run({ sinks: [clickhouse, { ...sink, allow_failed_rows: true }] });
      expect(await idsIn(where)).toEqual(range(6));
      expect(await idsIn(where, "ok = false")).toEqual([3]);
      expect(api.calls).toHaveLength(6);
    });
  });

  describe.skipIf(!POSTGRESQL.url)("of a copied table", () => {
    async function tableWithBadRow(more = {}) {
      const table = await idsTable(POSTGRESQL, 6, { split: { column: "id", width: 2 }, ...more });
      // A copied row fails only if a value breaks its declared type. This declares numeric(5, 2), and checks no row.
      await table.run(`ALTER TABLE $T ADD price numeric; UPDATE $T SET price = 0.001 WHERE id = 3;
        UPDATE pg_attribute SET atttypmod = (5 << 16) + 2 + 4 WHERE attrelid = '$T'::regclass AND attname = 'price'`);
      return table;
    }

    test("reads only the failed row's range again, once the row is corrected", async () => {
      const [table, { sink, where }] = [await tableWithBadRow(), await overwritten()];
      const { run } = localProject({ source: table.source, sinks: [sink] });
      await expect(run()).rejects.toThrow(/^1 row failed/);
      await table.run("UPDATE $T SET price = NULL");
      expect(await run()).toMatchObject({ ok: 2, failed: 0 });
      expect(await idsIn(where)).toEqual(range(6));
    });

    test("that workers share is refused by each later run, until a new load is split", async () => {
      const ranges = { brokers: BROKERS, topic: uniqueName() };
      const [table, { sink, where }] = [await tableWithBadRow({ ranges }), await overwritten()];
      const { config, run } = localProject({ source: table.source, sinks: [sink] });
      const split = () => project(config).cli("split");
      await expect(run()).rejects.toThrow('"rowcall split" writes one');
      await split();
      for (const _ of range(2)) await expect(run()).rejects.toThrow(/^1 row failed.*"rowcall split"/);
      await split();
      await run({ sinks: [{ ...sink, allow_failed_rows: true }] });
      expect(await idsIn(where)).toEqual([0, 1, 2, 4, 5]);
    });
  });

  test("cannot be allowed under another strategy", async () => {
    const { sink } = await LAKES["a folder"]();
    await expect(localProject({ sinks: [{ ...sink, allow_failed_rows: true }] }).run()).rejects.toThrow(
      "has no effect without insert_overwrite",
    );
  });
});
