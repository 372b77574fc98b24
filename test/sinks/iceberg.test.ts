import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { repeated, startApi } from "../support/api.js";
import { CLICKHOUSE_URL } from "../support/clickhouse.js";
import { createTopic, NO_SERVERS } from "../support/kafka.js";
import { byId, LAKES, NO_CATALOG, useJudge } from "../support/lake.js";
import { EVERY_TYPE, peer } from "../support/peer.js";
import { jsonLines, project, tempDir } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { s3Proxy } from "../support/s3.js";
import { record } from "../support/schemas.js";
import { forever, range, until } from "../support/wait.js";

const judge = useJudge();
const SCHEMA = JSON.stringify(record({ id: "long", note: ["null", "string"] }));
const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
const rowsOf = (ids, note) => ids.map((id) => ({ id, note }));
const stored = async (where, filter = undefined) =>
  byId(await judge("read", where, filter ?? "true"))
    .map(({ id, note }) => `${id}${note}`)
    .sort()
    .join(" ");
const column = (id, name, type, required = false) => ({ id, name, type, required });

function loader(sink, schema = SCHEMA) {
  const pipeline = localProject({ source, sinks: [sink] }, { "row.avsc": schema });
  return (rows, changes = {}) => {
    pipeline.write("rows.jsonl", jsonl(rows));
    return pipeline.run(changes);
  };
}

describe.skipIf(NO_CATALOG || NO_SERVERS)("Iceberg", () => {
  describe.each(Object.keys(LAKES))("in %s", (kind) => {
    test.each([
      ["append", "1a 2a 2b 2d 3a 3b 3c 4b 5d", [3, 7, 9]],
      ["insert_overwrite", "2d 5d", [3, 4, 2]],
      ["merge_upsert", "1a 2d 3c 4b 5d", [3, 4, 5]],
      ["merge_insert", "1a 2a 3a 4b 5d", [3, 4, 5]],
    ])("%s takes each load in one commit, and a load once", async (strategy, expected, rows) => {
      const { sink, where } = await LAKES[kind]();
      const load = loader({ ...sink, strategy, key: strategy.startsWith("merge") ? "id" : undefined });
      await load(rowsOf([1, 2, 3], "a"));
      await load([...rowsOf([2, 3, 4], "b"), ...rowsOf([3], "c")]);
      await load(rowsOf([2, 5], "d"));

      expect(await load(rowsOf([2, 5], "d"))).toMatchObject({ ok: 0, skipped: 2 });
      expect(await stored(where)).toBe(expected);
      expect(await stored(where, "id >= 5")).toBe("5d");
      // Under a catalog, a first load begins with an empty snapshot.
      expect(await judge("history", where)).toEqual({ rows: sink.catalog ? [0, ...rows] : rows, branches: ["main"] });
    });

    test("writers that make and fill one table at the same time lose nothing", async () => {
      const { sink, where } = await LAKES[kind]();
      const merging = { ...sink, strategy: "merge_upsert", key: "id" };
      // SeaweedFS lets the second of two that make a table at once replace the first's.
      if (sink.catalog) await loader(merging)([]);
      await Promise.all(range(4).map((writer) => loader(merging)(rowsOf([writer, 9], "x"))));
      expect(await stored(where)).toBe("0x 1x 2x 3x 9x");
    });
  });

  test("holds every type as pyarrow reads it from the same rows", async () => {
    const [dir, { sink, where }] = [tempDir(), await LAKES["a folder"]()];
    await peer("write_avro", join(dir, "rows.avro"));
    const typed = { type: "file", path: join(dir, "rows.avro"), schema: EVERY_TYPE };
    await localProject({ source: typed, sinks: [sink] }).run();
    const objects = localProject({ source: typed, sinks: [{ type: "s3", path: "objects" }] });
    await objects.run();
    const [parquet] = readdirSync(objects.dir, { recursive: true }).filter((name) => name.endsWith(".parquet"));

    const rows = await judge("read", where);
    expect(rows.length).toBeGreaterThan(1);
    expect(await peer("read_parquet", join(objects.dir, parquet))).toMatchObject([{ rows }]);
  });

  test("adds to a table that pyiceberg made, in its types, and pyiceberg adds to that", async () => {
    const { sink, where } = await LAKES["a REST catalog"]();
    const fields = [column(1, "ID", "int", true), column(2, "note", "decimal(9, 2)"), column(3, "other", "string")];
    await judge("make", where, fields, [
      { ID: 1, other: "theirs" },
      { ID: 2, other: "theirs" },
    ]);
    const load = loader({ ...sink, create_table: false });
    await load(rowsOf([3], "1.5"));
    await load(rowsOf([2], "-2"), { sinks: [{ ...sink, strategy: "merge_upsert", key: "id" }] });
    await judge("append", where, [{ ID: 4 }]);

    await expect(load(rowsOf([5, 2 ** 31], null))).rejects.toThrow(
      'column "ID" is int, which cannot hold 2147483648 exactly',
    );
    await expect(load(rowsOf([5], "1.555"))).rejects.toThrow(
      'column "note" is decimal(9, 2), which cannot hold 1.555 exactly',
    );
    const wider = JSON.stringify(record({ id: "long", more: "int" }));
    await expect(loader(sink, wider)([{ id: 5, more: 1 }])).rejects.toThrow('the table has no column "more"');
    expect((await judge("read", where)).map((row) => Object.values(row).join()).sort()).toEqual([
      "1,,theirs",
      "2,-2.00,",
      "3,1.50,",
      "4,,",
    ]);
  });

  test("is made only on request", async () => {
    const { sink } = await LAKES["a REST catalog"]();
    await expect(loader({ ...sink, create_table: false })(rowsOf([1], "a"))).rejects.toThrow(
      '"create_table: true" makes it',
    );
  });

  test("stores rows once when the answer to a commit is lost, and keeps a bad row beside the table", async () => {
    const { sink, where } = await LAKES.S3();
    const lost = new Set();
    const endpoint = await s3Proxy(({ method, url }) =>
      method === "PUT" && /v[23]\.metadata/.test(url) && !lost.has(url) && lost.add(url)
        ? "lose the answer"
        : undefined,
    );
    expect(await loader({ ...sink, endpoint })(rowsOf([1, 2], "a"))).toMatchObject({ ok: 2 });
    expect(lost.size).toBe(2);
    expect(await stored(where)).toBe("1a 2a");

    const folder = await LAKES["a folder"]();
    expect(await loader(folder.sink)([{ id: 1 }, { id: "x" }])).toMatchObject({ ok: 1, failed: 1 });
    const [name] = readdirSync(join(folder.where, "_rowcall_failed"));
    expect(jsonLines(readFileSync(join(folder.where, "_rowcall_failed", name), "utf8"))).toMatchObject([
      { input: '{"id":"x"}', error_kind: "decode" },
    ]);
  });

  test("is the ledger of a topic: after a kill only the row that hung is called again, and a new topic is new", async () => {
    const [topic, { sink, where }] = [await createTopic(2), await LAKES["a folder"]()];
    await topic.sendIds(200);
    const api = await startApi(({ id, nth }) =>
      id === "0" && nth === 1 ? forever : id === "7" ? { status: 404 } : undefined,
    );
    const kafka = { type: "kafka", brokers: topic.brokers, topic: topic.name, session_timeout: "6s" };
    const pipeline = project({
      source: kafka,
      request: { url: `${api.url}/{id}` },
      sinks: [{ ...sink, interval: "100ms" }],
    });
    const killed = pipeline.worker();
    await until(() => killed.storedRows() === 199);
    await killed.kill();
    await pipeline.run("--to-end");

    const rows = await judge("read", where);
    expect(repeated(api)).toEqual(["0"]);
    expect(rows.map(({ input }) => JSON.parse(input).id).sort((a, b) => a - b)).toEqual(range(200));
    expect(rows.filter(({ ok }) => !ok)).toMatchObject([{ http_status: 404 }]);

    await topic.remove();
    await topic.create(2);
    await topic.sendIds(10);
    expect((await pipeline.run("--to-end")).summary).toMatchObject({ rows: 10, skipped: 0 });
  });

  test.each([
    ["append", "1a 2a 3a 4b 5b"],
    ["insert_overwrite", "1a 2a 4b 5b"],
  ])("%s holds each id once, wherever a later file has it", async (strategy, expected) => {
    const { sink, where } = await LAKES["a folder"]();
    const sinks = [
      { type: "clickhouse", url: CLICKHOUSE_URL },
      { ...sink, strategy, interval: "1ms" },
    ];
    const { run, write } = localProject({ source, id: "id", sinks }, { "row.avsc": SCHEMA });
    write("rows.jsonl", jsonl(rowsOf([1, 2, 3], "a")));
    await run();
    // The old ids come batches after the new ones, which have taken their offsets.
    write("rows.jsonl", jsonl(rowsOf([4, 5, ...Array(5000).fill(5), 2, 1], "b")));
    await run();
    expect(await stored(where)).toBe(expected);
  });

  test("gets a replay's successes, and a merge never takes a failure", async () => {
    const { sink, where } = await LAKES["a folder"]();
    const api = await startApi(({ id, nth }) => (id === "2" && nth === 1 ? { status: 404 } : undefined));
    const sinks = [
      { type: "clickhouse", url: CLICKHOUSE_URL },
      { ...sink, strategy: "merge_upsert", key: "id" },
    ];
    const files = { "row.avsc": SCHEMA, "rows.jsonl": jsonl(rowsOf([1, 2], "a")) };
    const pipeline = project({ source, request: { url: `${api.url}/{id}` }, sinks }, files);
    await pipeline.run();
    expect(await stored(where)).toBe("1a");
    await pipeline.cli("replay", "--failed");
    expect(await stored(where)).toBe("1a 2a");
  });
});
