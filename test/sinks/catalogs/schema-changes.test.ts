import { readdirSync, readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { currentSchema } from "../../../src/clients/iceberg/metadata.js";
import { schemaChangeOf } from "../../../src/clients/iceberg/schema-change.js";
import { schemaOf } from "../../../src/clients/iceberg/types.js";
import { recordOf } from "../../../src/types/type.js";
import { repeated, startApi } from "../../support/api.js";
import { fileLoader } from "../../support/catalogs/loader.js";
import {
  catalogFront,
  loadTable,
  metadataFile,
  NO_REST_CATALOG,
  refusal,
  restLake,
} from "../../support/catalogs/real-catalog.js";
import { CLICKHOUSE_URL } from "../../support/clickhouse.js";
import { createTable, idsTable, POSTGRESQL } from "../../support/databases.js";
import { byId, LAKES, NO_CATALOG, useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { project } from "../../support/project.js";
import { jsonl, localProject } from "../../support/run.js";
import { logical, record } from "../../support/schemas.js";
import { forever, range, until } from "../../support/wait.js";

const judge = useJudge();
const decimal = (precision, scale) => logical("bytes", "decimal", { precision, scale });
const listOf = (items) => ({ type: "array", items });
const mapOf = (values) => ({ type: "map", values });
const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
const lines = (rows) => byId(rows).map((row) => Object.values(row).join());

/** Each gives a sink with add_columns, the table's metadata, and its rows as pyiceberg reads them. */
const CATALOGS = {
  async "a folder"() {
    const { sink, where } = await LAKES["a folder"]();
    const latest = () => readFileSync(`${where}/metadata/version-hint.text`, "utf8");
    return {
      sink: { ...sink, add_columns: true },
      metadata: async () => JSON.parse(readFileSync(`${where}/metadata/v${latest()}.metadata.json`, "utf8")),
      read: (filter = "true") => judge("read", where, filter),
    };
  },
  async "a REST catalog"() {
    const sink = { ...restLake(), add_columns: true };
    return {
      sink,
      metadata: async () => (await loadTable(sink)).metadata,
      read: async (filter = "true") => judge("read", await metadataFile(sink), filter),
    };
  },
};

describe.skipIf(NO_PYTHON || NO_REST_CATALOG).each(Object.keys(CATALOGS))("add_columns in %s", (kind) => {
  test("adds and widens at every depth, and old rows keep their values", async () => {
    const { sink, metadata, read } = await CATALOGS[kind]();
    const { load, logs } = fileLoader(sink);
    const shape = (whole, real, digits, more = {}) => ({
      id: whole,
      real,
      price: decimal(digits, 2),
      place: record({ zip: whole, ...more }, "Place"),
      items: listOf(record({ count: whole, ...more }, "Item")),
      scores: mapOf(real),
    });
    const old = { id: 1, real: 0.5, price: 1.25, place: { zip: -7 }, items: [{ count: 2 }], scores: { a: 1.5 } };
    await load(shape("int", "float", 5), [old]);
    const before = await metadata();
    const [big, note] = [2 ** 40, "n"];
    const nested = { place: { zip: big, note }, items: [{ count: big, note }], scores: { a: 0.1 } };
    const row = { id: big, real: 0.1, price: "123456789012345678901.25", ...nested, paid: true, tags: [{ x: 1 }] };
    const fields = { ...shape("long", "double", 30, { note: "string" }), paid: "boolean", tags: listOf(mapOf("int")) };
    await load(fields, [row]);
    await load(fields, [{ ...row, id: 2 }]);

    const nulls = { place: { zip: -7, note: null }, items: [{ count: 2, note: null }], paid: null, tags: null };
    expect(byId(await read())).toEqual([{ ...old, price: "1.25", ...nulls }, { ...row, id: 2 }, row]);
    expect(await read("id < 2")).toHaveLength(1);
    const after = await metadata();
    const idsOf = (table) => JSON.stringify(currentSchema(table).fields).match(/(?<=id":)\d+/g);
    expect(idsOf(after).toSorted((a, b) => a - b)).toEqual(range(after["last-column-id"]).map((n) => `${n + 1}`));
    expect(idsOf(after).filter((id) => id <= before["last-column-id"])).toEqual(idsOf(before));
    expect(after.schemas).toHaveLength(2);
    expect(logs.filter(({ message }) => message.includes("the schema of"))).toMatchObject([
      { message: expect.stringContaining('widen "items.element.count" from int to long, add "items.element.note"') },
    ]);
  });

  test.each([
    ["int", "long", undefined],
    ["int", "long", ["id"]],
    ["int", "long", ["bucket(4, id)", "truncate(2, id)", "rate"]],
    [decimal(5, 0), decimal(25, 0), ["id"]],
  ])("a merge key that was %j and is %j matches old rows, partitioned by %j", async (narrow, wide, partition_by) => {
    const { sink, read } = await CATALOGS[kind]();
    const { load } = fileLoader({ ...sink, strategy: "merge_upsert", key: "id", partition_by });
    const rows = (ids, note) => ids.map((id) => ({ id, rate: 0.5, note }));
    await load({ id: narrow, rate: "float", note: "string" }, rows([-1, 2, 3], "old"));
    await load({ id: wide, rate: "double", note: "string" }, rows([-1, 3, 2 ** 40], "new"));

    expect(lines(await read())).toEqual(["-1,0.5,new", "2,0.5,old", "3,0.5,new", `${2 ** 40},0.5,new`]);
  });

  test("writers that add different columns at the same time keep their values apart", async () => {
    const { sink, read } = await CATALOGS[kind]();
    await fileLoader(sink).loadIds(9);
    const names = ["a", "b", "c"];
    const add = (name, id) =>
      fileLoader(sink).load({ id: "long", all: "int", [name]: "string" }, [{ id, all: 1, [name]: name }]);
    await Promise.all(names.map(add));

    const blank = { a: null, b: null, c: null };
    const added = names.map((name, id) => ({ id, all: 1, ...blank, [name]: name }));
    expect(byId(await read())).toEqual([...added, { id: 9, all: null, ...blank }]);
  });

  test("a load that was staged under the old schema is published under the new one", async () => {
    const { sink, read, metadata } = await CATALOGS[kind]();
    const merging = { ...sink, strategy: "merge_upsert", key: "id", partition_by: "bucket(2, id)" };
    const { load } = fileLoader(merging);
    const rows = [1, 2, 3, 1].map((id, at) => ({ id, at }));
    await load({ id: "int" }, rows, {}, { limit: 2 });
    expect(Object.keys((await metadata()).refs).join()).toContain("rowcall_");
    expect(await read()).toEqual([]);

    expect(await load({ id: "long", at: "int" }, rows)).toMatchObject({ ok: 2, skipped: 2 });
    expect(lines(await read())).toEqual(["1,3", "2,", "3,2"]);
  });
});

test.each([
  ["x.y", recordOf([{ name: "y", type: { kind: "string" } }])],
  ["x.element", { kind: "array", of: { kind: "string" } }],
  ["x.key", { kind: "map", of: { kind: "string" } }],
])("a column %s beside a member of that name is refused, in a new table and in an old one", (name, type) => {
  const [nested, dotted] = [
    { name: "x", type },
    { name, type: { kind: "string" } },
  ];
  const { schema, lastColumnId } = schemaOf([nested]);
  const table = { schemas: [schema], "current-schema-id": 0, "last-column-id": lastColumnId, "partition-specs": [] };

  expect(() => schemaOf([nested, dotted])).toThrow(`both be "${name}"`);
  expect(() => schemaChangeOf(table, [nested, dotted], [])).toThrow(`both be "${name}"`);
});

describe.skipIf(NO_PYTHON)("a change of schema", () => {
  test.each([
    ["int", "string", '"x" is int, and the rows have string'],
    ["string", "int", '"x" is string, and the rows have int'],
    ["long", "double", '"x" is long, and the rows have double'],
    [decimal(9, 2), decimal(12, 3), '"x" is decimal(9, 2), and the rows have decimal(12, 3)'],
    [decimal(9, 2), decimal(50, 2), '"x" is decimal(9, 2), and the rows have string'],
    [logical("int", "date"), logical("long", "timestamp-micros"), '"x" is date, and the rows have timestamptz'],
    [listOf("int"), listOf("boolean"), '"x.element" is int, and the rows have boolean'],
    [listOf("int"), "int", '"x" is a list, which cannot hold int'],
    ["int", record({ y: "int" }, "X"), '"x" is int, which cannot hold a struct'],
    [record({ y: "int" }, "X"), record({ z: "int" }, "X"), '"x.y" is required'],
    [record({ y: "int" }, "X"), record({ y: "int", Y: "int" }, "X"), '"x.y" differs from it only in letter case'],
  ])("from %j to %j stops before any call or write", async (before, after, message) => {
    const [{ sink, where }, api] = [await LAKES["a folder"](), await startApi()];
    const { load } = fileLoader({ ...sink, add_columns: true });
    const request = { url: `${api.url}/{id}` };
    await load({ id: "int", x: ["null", before] }, [{ id: 1 }], { request });
    const files = readdirSync(where, { recursive: true });

    const changed = load({ id: "long", more: "int", x: ["null", after] }, [{ id: 2, more: 1 }], { request });
    await expect(changed).rejects.toMatchObject({ name: "UsageError", message: expect.stringContaining(message) });
    expect(api.calls).toHaveLength(1);
    expect(readdirSync(where, { recursive: true })).toEqual(files);
  });

  test("to a type that the column holds whole changes nothing, and a likely rename gets a warning", async () => {
    const { sink, metadata, read } = await CATALOGS["a folder"]();
    const { load, logs } = fileLoader(sink);
    const wide = { id: "long", a: "double", b: decimal(12, 2), c: "string", d: "long", old: "int" };
    const narrow = { id: "int", a: "float", b: "int", c: logical("string", "uuid"), d: decimal(18, 0) };
    const row = { id: 1, a: 0.5, b: 3, c: "123e4567-e89b-12d3-a456-426614174000", d: 4 };
    await load(wide, []);
    await load(narrow, [row]);
    expect((await metadata()).schemas).toHaveLength(1);
    expect(await read()).toEqual([{ ...row, b: "3.00", old: null }]);

    await load({ ...narrow, renamed: "int" }, []);
    expect(logs.filter(({ level }) => level === "warn")).toMatchObject([
      { message: expect.stringContaining('the rows have no field for "old"') },
    ]);
  });

  test("without add_columns casts what fits, and otherwise names the key", async () => {
    const { sink, read } = await CATALOGS["a folder"]();
    const { load, loadIds } = fileLoader({ ...sink, add_columns: undefined });
    await load({ id: "int" }, [{ id: 1 }]);
    await loadIds(2);
    await load({ id: "string" }, [{ id: "3" }]);

    await expect(loadIds(2 ** 31)).rejects.toThrow('2147483648 exactly. "add_columns: true" in the sink widens');
    await expect(load({ id: "int", x: "int" }, [])).rejects.toThrow('no column "x". Set "add_columns: true"');
    expect(lines(await read())).toEqual(["1", "2", "3"]);
  });

  test("leaves files of both schemas that compaction can join", async () => {
    const { sink, metadata, read } = await CATALOGS["a folder"]();
    const { load, logs } = fileLoader({
      ...sink,
      strategy: "merge_upsert",
      key: "id",
      partition_by: "truncate(100, id)",
    });
    const narrow = { id: "int", real: "float", price: decimal(5, 2) };
    const wide = { id: "long", real: "double", price: decimal(30, 2), paid: "boolean" };
    for (const id of range(12)) await load(id < 6 ? narrow : wide, [{ id, real: 0.5, price: -1.25, paid: true }]);

    expect((await metadata()).snapshots.map(({ summary }) => summary.operation)).toContain("replace");
    expect(lines(await read())).toEqual(range(12).map((id) => `${id},0.5,-1.25,${id < 6 ? "" : true}`));
    expect(logs.filter(({ level }) => level === "warn")).toEqual([]);
  });

  test("is announced by check --connect, which changes nothing", async () => {
    const { sink, metadata } = await CATALOGS["a folder"]();
    await fileLoader(sink).load({ id: "int" }, [{ id: 1 }]);
    const before = await metadata();
    const files = { "row.avsc": JSON.stringify(record({ id: "long", paid: "boolean" })), "rows.jsonl": "" };
    const { code, stderr } = await project({ source, sinks: [sink] }, files).cli("check", "--connect");

    expect(code).toBe(0);
    expect(stderr).toContain(
      'will change the schema of lake.shop.rows: widen "id" from int to long, add "paid" (boolean)',
    );
    expect(await metadata()).toEqual(before);
  });

  test.skipIf(!CLICKHOUSE_URL)("may be a new entry of the config's columns, also in a replay", async () => {
    const { sink, read } = await CATALOGS["a folder"]();
    const api = await startApi(({ id, nth }) => (id === "2" && nth === 1 ? { status: 404 } : undefined));
    const sinks = [
      { type: "clickhouse", url: CLICKHOUSE_URL },
      { ...sink, strategy: "merge_upsert", key: "id" },
    ];
    const config = { request: { url: `${api.url}/{id}` }, sinks };
    const first = fileLoader(sink);
    await first.load({ id: "int" }, [{ id: 1 }, { id: 2 }], config);
    const files = { "row.avsc": JSON.stringify(record({ id: "int" })), "rows.jsonl": jsonl([{ id: 1 }, { id: 2 }]) };
    const columns = { echo: "string(response.body.id)" };
    const second = project({ ...config, name: first.name, source, columns }, files);

    expect(await second.cli("replay", "--failed")).toMatchObject({ code: 0 });
    expect(byId(await read()).map(({ echo }) => echo)).toEqual([null, "2"]);
  });

  test.skipIf(NO_CATALOG)("keeps what another engine declared, and adds none of a result's own fields", async () => {
    const [{ sink, where }, api] = [await LAKES["a REST catalog"](), await startApi()];
    const theirs = [
      { id: 1, name: "ID", type: "int", required: true, doc: "theirs" },
      { id: 2, name: "http_status", type: "string", required: false },
    ];
    await judge("make", where, theirs, [{ ID: 1 }]);
    const request = { url: `${api.url}/{id}` };
    await fileLoader({ ...sink, add_columns: true }).load({ id: "long", x: "int" }, [{ id: 2 ** 40, x: 5 }], {
      request,
    });
    await judge("append", where, [{ ID: 2, x: 6 }]);

    const rows = (await judge("read", where)).map((row) => Object.values(row).join());
    expect(rows.sort()).toEqual(["1,,", `${2 ** 40},200,5`, "2,,6"]);
  });

  test.skipIf(!POSTGRESQL.url)("in PostgreSQL overnight, with NOT NULL DEFAULT true, is followed", async () => {
    const { sink, read, metadata } = await CATALOGS["a folder"]();
    const table = await createTable(
      POSTGRESQL,
      "CREATE TABLE $T (id int PRIMARY KEY, total numeric(5, 2)); INSERT INTO $T VALUES (1, 1.5)",
    );
    const { run } = localProject({ source: table.source, sinks: [{ ...sink, strategy: "merge_upsert" }] });
    await run();
    await table.run(`ALTER TABLE $T ADD paid boolean NOT NULL DEFAULT true, ALTER id TYPE bigint, ALTER total TYPE numeric(20, 2);
      INSERT INTO $T VALUES (5000000000, 123456789.25, false)`);
    await run();

    expect(lines(await read())).toEqual(["1,1.50,true", "5000000000,123456789.25,false"]);
    expect(currentSchema(await metadata()).fields.at(-1)).toEqual({
      id: 3,
      name: "paid",
      required: false,
      type: "boolean",
    });
  });

  test.skipIf(!POSTGRESQL.url || NO_REST_CATALOG)("in a half staged table reaches every row", async () => {
    const { sink, read, metadata } = await CATALOGS["a REST catalog"]();
    let commits = 0;
    const front = await catalogFront({}, ({ body }) =>
      body.includes("add-snapshot") && ++commits > 3 ? refusal(403, "no more") : undefined,
    );
    const table = await idsTable(POSTGRESQL, 40, { split: { column: "id", width: 10 } });
    const { run } = localProject({ source: table.source, sinks: [sink] });
    await expect(run({ sinks: [{ ...sink, catalog: front.url }] })).rejects.toThrow("no more");
    expect(Object.keys((await metadata()).refs).join()).toContain("rowcall_");
    await table.run("ALTER TABLE $T ADD paid boolean NOT NULL DEFAULT true");
    await run();

    expect(lines(await read())).toEqual(range(40).map((id) => `${id},row ${id},true`));
  });
});

describe.skipIf(NO_PYTHON || NO_REST_CATALOG)("the commit of a schema", () => {
  const isSchemaCommit = ({ body }) => body.includes("add-schema");

  test("is made again where another writer's column took its field id first", async () => {
    const { sink, read } = await CATALOGS["a REST catalog"]();
    await fileLoader(sink).loadIds(1);
    let rival = null;
    const front = await catalogFront({}, async (call) => {
      if (isSchemaCommit(call)) rival ??= fileLoader(sink).load({ id: "long", b: "int" }, [{ id: 2, b: 20 }]);
      await rival;
    });
    await fileLoader({ ...sink, catalog: front.url }).load({ id: "long", a: "int" }, [{ id: 3, a: 30 }]);

    expect(front.calls.filter(isSchemaCommit)).toHaveLength(2);
    expect(lines(await read())).toEqual(["1,,", "2,20,", "3,,30"]);
  });

  test("is not repeated where its answer is lost", async () => {
    const { sink, read, metadata } = await CATALOGS["a REST catalog"]();
    const front = await catalogFront({}, (call, pass) =>
      isSchemaCommit(call) ? pass().then(() => refusal(504, "timed out")) : undefined,
    );
    const { load, loadIds } = fileLoader({ ...sink, catalog: front.url });
    await loadIds(1);
    await load({ id: "long", a: "int" }, [{ id: 2, a: 20 }]);

    expect((await metadata()).schemas).toHaveLength(2);
    expect(lines(await read())).toEqual(["1,", "2,20"]);
  });

  test("by another writer in the middle of a load does not harm the load", async () => {
    const { sink, read } = await CATALOGS["a REST catalog"]();
    const merging = { ...sink, strategy: "merge_upsert", key: "id", partition_by: "id" };
    await fileLoader(merging).load({ id: "int", note: "string" }, [{ id: 1, note: "first" }]);
    const wider = { id: "long", note: "string", more: "int" };
    let rival = null;
    const front = await catalogFront({}, async ({ body }) => {
      if (body.includes("add-snapshot")) rival ??= fileLoader(merging).load(wider, [{ id: 2, note: "rival", more: 1 }]);
      await rival;
    });
    const rows = [1, 2].map((id) => ({ id, note: "last" }));
    await fileLoader({ ...merging, catalog: front.url }).load({ id: "int", note: "string" }, rows);

    expect(lines(await read())).toEqual(["1,last,", "2,last,"]);
    expect(await read("id = 2")).toHaveLength(1);
  });

  test.each(Object.keys(CATALOGS))(
    "in %s, and then a kill, leaves the old rows, and a rerun ends the load",
    async (kind) => {
      const { sink, read, metadata } = await CATALOGS[kind]();
      const api = await startApi(({ id, nth }) => (id === "2" && nth === 1 ? forever : undefined));
      const request = { url: `${api.url}/{id}` };
      await fileLoader(sink).load({ id: "int" }, [{ id: 1 }], { request });
      const files = {
        "row.avsc": JSON.stringify(record({ id: "long", a: "int" })),
        "rows.jsonl": jsonl([{ id: 2, a: 20 }]),
      };
      const pipeline = project({ source, request, sinks: [sink] }, files);
      const killed = pipeline.worker();
      await until(() => api.counts.has("2"));
      await killed.kill();
      expect(await read()).toMatchObject([{ id: 1, a: null }]);

      expect(await pipeline.run()).toMatchObject({ code: 0 });
      expect(byId(await read())).toMatchObject([{ a: null }, { id: 2, a: 20 }]);
      expect((await metadata()).schemas).toHaveLength(2);
      expect(repeated(api)).toEqual(["2"]);
    },
  );
});
