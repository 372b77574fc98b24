import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { FileCatalog } from "../../../src/clients/iceberg/file-catalog.js";
import { startApi } from "../../support/api.js";
import { loadTable, NO_REST_CATALOG, restLake } from "../../support/catalogs/real-catalog.js";
import { CLICKHOUSE_URL } from "../../support/clickhouse.js";
import { createTable, POSTGRESQL } from "../../support/databases.js";
import { createTopic, NO_SERVERS } from "../../support/kafka.js";
import { byId, LAKES, NO_CATALOG, useJudge } from "../../support/lake.js";
import { EVERY_TYPE, peer } from "../../support/peer.js";
import { project, tempDir } from "../../support/project.js";
import { localProject } from "../../support/run.js";
import { logical, record } from "../../support/schemas.js";
import { range } from "../../support/wait.js";
import { foldersOf, ordersOf, ordersProject, parquetFilesIn, textOf, withStrategy } from "./orders.js";

const judge = useJudge();
const stored = async (where) => textOf(await judge("read", where));
const onDay = (day) => `at >= '2025-01-0${day}T00:00:00+00:00' and at < '2025-01-0${day + 1}T00:00:00+00:00'`;
const COLUMNS = [
  { id: 1, name: "id", type: "long", required: false },
  { id: 2, name: "note", type: "string", required: false },
  { id: 3, name: "at", type: "timestamptz", required: false },
];

describe.skipIf(NO_CATALOG)("a partitioned table", () => {
  // The second load moves 2 to another day and 3 out of the null partition. It has 4 on three days, the earliest last.
  describe.each(["a folder", "a REST catalog"])("in %s", (kind) => {
    test.each([
      ["append", "1a1 2a1 2b2 3a 3b2 4b2 4c3 4d1 5a2", [2, 4]],
      ["insert_overwrite", "2b2 3b2 4b2 4c3 4d1", [1, 3]],
      ["merge_upsert", "1a1 2b2 3b2 4d1 5a2", [2, 3]],
      ["merge_insert", "1a1 2a1 3a 4b2 5a2", [2, 2]],
    ])("takes loads by %s", async (strategy, expected, secondDay) => {
      const { sink, where } = await LAKES[kind]();
      const { load } = ordersProject(withStrategy({ ...sink, partition_by: "day(at)" }, strategy));
      await load("1a1 2a1 3a 5a2");
      await load("4b2 2b2 4c3 3b2 4d1");

      expect(await stored(where)).toBe(expected);
      expect(await judge("planned", where, [onDay(2)])).toEqual([secondDay]);
      expect(foldersOf(await judge("files", where))).toContain("at_day=2025-01-02");
      const { rows, branches } = await judge("history", where);
      expect([rows.filter(Boolean), branches]).toEqual([[4, expected.split(" ").length], ["main"]]);
    });
  });

  test("has each row where pyiceberg's transforms put it, for every type", async () => {
    const dir = tempDir();
    await peer("write_avro", join(dir, "rows.avro"));
    const source = { type: "file", path: join(dir, "rows.avro"), schema: EVERY_TYPE };
    const all = (transform, names) => names.split(" ").map((name) => transform.replace("_", name));
    const contents = [];
    for (const partition_by of [
      undefined,
      // pyiceberg reads a partition's double as a float, so only Spark judges that.
      all("_", "at kind flag small big ratio text blob digest id day clock wall price total address.city"),
      all("bucket(7, _)", "at small big text blob digest id day clock wall price total address.city"),
      [...all("truncate(3, _)", "grown plain_big text blob price total"), "year(at)", "month(day)", "hour(micros)"],
    ]) {
      const { sink, where } = await LAKES["a folder"]();
      await localProject({ source, sinks: [{ ...sink, partition_by }] }).run();
      const files = await judge("files", where);
      expect(files.length > 1).toBe(!!partition_by);
      contents.push((await judge("read", where)).map((row) => JSON.stringify(row)).sort());
    }
    expect(contents.slice(1)).toEqual(Array(3).fill(contents[0]));
  });

  test.skipIf(!POSTGRESQL.url).each(["a folder", "S3"])("keeps odd text out of its paths, in %s", async (kind) => {
    const [{ sink, where }, name, long] = [await LAKES[kind](), "1 note/é", "é".repeat(300)];
    const notes = [null, "null", "", " ", "..", "../../up", "a/b", "a%2Fb", "+=?#:\\", "ø 𝄞\n", long, `${long}!`];
    const sqlOf = (values) => `VALUES ${values.map((note, id) => `(${id}, ${note === null ? note : `'${note}'`})`)}`;
    const { source, run } = await createTable(
      POSTGRESQL,
      `CREATE TABLE $T (id int PRIMARY KEY, "${name}" text); INSERT INTO $T ${sqlOf([...notes, ...notes])}`,
    );
    const pipeline = localProject({ source, sinks: [{ ...sink, strategy: "merge_upsert", partition_by: name }] });
    await pipeline.run();
    await run(`TRUNCATE $T; INSERT INTO $T ${sqlOf(notes.toReversed())}`);
    await pipeline.run();

    expect(byId(await judge("read", where)).map((row) => row[name])).toEqual([...notes.toReversed(), ...notes]);
    const folders = foldersOf(await judge("files", where));
    expect(folders).toHaveLength(2 * notes.length);
    for (const folder of folders) expect(folder).toMatch(/^1%20note%2F%C3%A9=[\w.%-]{0,80}$/);
  });

  test("that pyiceberg made takes merges while its partitioning changes", async () => {
    const { sink, where } = await LAKES["a REST catalog"]();
    await judge("make", where, COLUMNS, [
      { id: 1, note: "p" },
      { id: 2, note: "p" },
      { id: 7, note: "p" },
    ]);
    await judge("respec", where, [["note", "identity"]], []);
    await judge("append", where, [
      { id: 3, note: "p" },
      { id: 4, note: "p" },
      { id: 5, note: "q" },
    ]);
    const { load } = ordersProject(withStrategy({ ...sink, create_table: false }, "merge_upsert"));
    await load("1a1 3a1 6a2");
    await judge(
      "respec",
      where,
      [
        ["id", "bucket[4]"],
        ["at", "month"],
      ],
      ["note"],
    );
    await load("2b1 5b2 6b3 8b");
    await judge("respec", where, [["note", "void"]], ["id_bucket_4", "at_month"]);
    await load("3c1 8c1 8d2");

    expect(await stored(where)).toBe("1a1 2b1 3c1 4p 5b2 6b3 7p 8d2");
    expect(new Set((await judge("files", where)).map(({ spec }) => spec))).toEqual(new Set([0, 1, 2, 3]));
  });

  test.skipIf(NO_REST_CATALOG)("is made by Iceberg's own catalog, which numbers the columns anew", async () => {
    const sink = withStrategy({ ...restLake(), partition_by: ["place.city", "truncate(10, id)"] }, "merge_upsert");
    const place = record({ tags: { type: "array", items: "int" }, city: "string" }, "Place");
    const { load } = ordersProject(sink, record({ place: ["null", place], id: "long" }));
    const rowOf = (id, city) => ({ id, place: city ? { tags: [id], city } : null });
    await load([rowOf(-1, "Oslo"), rowOf(-2, "Oslo"), rowOf(3)]);
    await load([rowOf(-2), rowOf(3, "Bergen")]);

    const where = (await loadTable(sink))["metadata-location"];
    expect(byId(await judge("read", where))).toEqual([rowOf(-2), rowOf(-1, "Oslo"), rowOf(3, "Bergen")]);
    expect(foldersOf(await judge("files", where))).toEqual([
      "place.city=Bergen/id_trunc=0",
      "place.city=Oslo/id_trunc=-10",
      "place.city=null/id_trunc=-10",
    ]);
  });

  test("is merged by a bucket's column after that column is widened, and skips the other buckets", async () => {
    const { sink, where } = await LAKES["a folder"]();
    const partition_by = ["bucket(4, id)", "truncate(100, id)"];
    const own = withStrategy({ ...sink, partition_by, add_columns: true }, "merge_upsert");
    const { load, write } = ordersProject(own, record({ id: "int", note: "string" }));
    await load(range(40).map((id) => ({ id: id - 20, note: "a" })));
    write("row.avsc", record({ id: "long", note: "string", more: "int" }));
    // -7 and 2 ** 40 are in other buckets.
    const others = (await judge("files", where)).filter(({ path }) => path.includes("id_bucket=0"));
    const paths = others.map(({ path }) => path.replace("file://", ""));
    const contents = paths.map((path) => readFileSync(path));
    for (const path of paths) writeFileSync(path, "damaged");
    await load([-7, 2 ** 40].map((id) => ({ id, note: "b", more: 1 })));
    for (const [at, path] of paths.entries()) writeFileSync(path, contents[at]);

    expect(paths).toHaveLength(2);
    expect(await judge("read", where)).toHaveLength(41);
    expect(await judge("read", where, "id = -7")).toEqual([{ id: -7, note: "b", more: 1 }]);
  });

  test.skipIf(!POSTGRESQL.url)("gets one file for each partition, however many ranges a load has", async () => {
    const { sink, where } = await LAKES["a folder"]();
    const rows = `SELECT n AS id, date '1969-12-29' + n * 7 % 6 AS day FROM ${POSTGRESQL.numbers(600)}`;
    const split = { column: "id", width: 100, partitions: 2 };
    const { source } = await createTable(POSTGRESQL, `CREATE TABLE $T AS ${rows}`, { split });
    await localProject({ source, sinks: [{ ...sink, partition_by: "day" }] }).run();

    expect((await judge("files", where)).map(({ rows }) => rows)).toEqual(Array(6).fill(100));
    expect(parquetFilesIn(where)).toHaveLength(6);
    expect(await judge("planned", where, ["day < '1970-01-01'"])).toEqual([[3, 300]]);
  });

  test.skipIf(NO_SERVERS)("takes a topic's commits, and a later offset moves the row", async () => {
    const [topic, { sink, where }] = [await createTopic(1), await LAKES["a folder"]()];
    const { run } = ordersProject(withStrategy({ ...sink, partition_by: "day(at)" }, "merge_upsert"));
    const source = { type: "kafka", brokers: topic.brokers, topic: topic.name, schema: "row.avsc" };
    for (const text of ["1a1 2a1 1b2", "2c3 2d2"]) {
      await topic.send(ordersOf(text).map((row) => ({ value: JSON.stringify(row) })));
      await run({ source });
    }
    expect(await stored(where)).toBe("1b2 2d2");
    expect(parquetFilesIn(where).filter((name) => !name.includes("="))).toEqual([]);
  });

  test.skipIf(!CLICKHOUSE_URL)("by a column of the answer takes a replay, which moves the failed row", async () => {
    const { sink, where } = await LAKES["a folder"]();
    const api = await startApi(({ id, nth }) =>
      id === "2" && nth === 1 ? { status: 404 } : { body: { risk: "low" } },
    );
    const pipeline = project(
      {
        request: { url: `${api.url}/{id}` },
        columns: { risk: "response.body.risk" },
        sinks: [
          { type: "clickhouse", url: CLICKHOUSE_URL },
          { ...sink, partition_by: ["ok", "risk"] },
        ],
      },
      { "rows.csv": "id\n1\n2\n" },
    );
    await pipeline.run();
    expect(foldersOf(await judge("files", where))).toEqual(["ok=false/risk=null", "ok=true/risk=low"]);
    await pipeline.cli("replay", "--failed");
    expect(await judge("planned", where, ["risk = 'low'", "risk is null"])).toEqual([
      [2, 2],
      [0, 0],
    ]);
  });

  test("loses nothing to writers that merge at the same time, and keeps no file of a lost attempt", async () => {
    const { sink, where } = await LAKES["a folder"]();
    const merging = withStrategy({ ...sink, partition_by: "day(at)" }, "merge_insert");
    await Promise.all(range(3, 1).map((writer) => ordersProject(merging).load(`${writer}a${writer} 9a9`)));
    expect(await stored(where)).toBe("1a1 2a2 3a3 9a9");
    expect(parquetFilesIn(where)).toHaveLength(4);
  });

  test("keeps the staged files that a tag names", async () => {
    const { sink, where } = await LAKES["a folder"]();
    const { commit } = FileCatalog.prototype;
    const spy = vi.spyOn(FileCatalog.prototype, "commit").mockImplementation(function (base, updates) {
      const staging = updates.find((update) => update.action === "set-snapshot-ref" && update["ref-name"] !== "main");
      return commit.call(this, base, staging ? [...updates, { ...staging, "ref-name": "kept", type: "tag" }] : updates);
    });
    onTestFinished(() => spy.mockRestore());
    await ordersProject({ ...sink, partition_by: "day(at)" }).load("1a1 2a2");
    expect(parquetFilesIn(where)).toHaveLength(3);
  });
});

describe.skipIf(NO_CATALOG)("partition_by", () => {
  test.each([
    ["week(at)", "must be a column, or year(column)"],
    ["bucket(0, id)", "must be a column"],
    [["bucket(16", "id)"], "put quotes around an entry that has a comma"],
    ["day(att)", 'there is no column "att". Did you mean "at"?'],
    ["day(note)", 'that transform does not take "note", which is string'],
    [["day(at)", "hour(at)"], "it overlaps with day(at)"],
    [["id", "ID"], "it overlaps with id"],
  ])("%j is refused before a table is made", async (partition_by, message) => {
    const { sink, where } = await LAKES["a folder"]();
    await expect(ordersProject({ ...sink, partition_by }).load("1a1")).rejects.toThrow(message);
    expect(existsSync(where)).toBe(false);
  });

  test("must say what an existing table has, in any spelling, or be left out", async () => {
    const [{ sink, where }, plain] = [await LAKES["a folder"](), await LAKES["a folder"]()];
    const { load } = ordersProject(sink);
    await load("1a1", { partition_by: ["day(at)", "bucket(4, id)"] });
    await load("2a1", { partition_by: ["BUCKET(id, 4)", "days(AT)"] });
    await load("3a2");
    for (const partition_by of [["day(at)"], ["day(at)", "bucket(8, id)"], ["month(at)", "bucket(4, id)"]])
      await expect(load("4a1", { partition_by })).rejects.toThrow(
        `is partitioned by day(at), bucket(4, id), but "partition_by" says ${partition_by.join(", ")}`,
      );
    expect(await stored(where)).toBe("1a1 2a1 3a2");
    expect(foldersOf(await judge("files", where)).at(-1)).toBe("at_day=2025-01-02/id_bucket=3");

    await load("1a1", plain.sink);
    await expect(load("2a1", { ...plain.sink, partition_by: "note" })).rejects.toThrow("has no partitions, but");
  });
});

/** Changes the current metadata of a table in a folder, as another engine would. */
function alter(where, change) {
  const version = readFileSync(join(where, "metadata/version-hint.text"), "utf8");
  const path = join(where, `metadata/v${version}.metadata.json`);
  writeFileSync(path, change(readFileSync(path, "utf8")));
}

describe.skipIf(NO_CATALOG)("a table's files", () => {
  test("are not written where the table has a transform that rowcall does not know", async () => {
    const { sink, where } = await LAKES["a folder"]();
    const { load } = ordersProject(sink);
    await load("1a1", { partition_by: "day(at)" });
    alter(where, (text) => text.replace('"transform":"day"', '"transform":"zorder"'));
    await expect(load("2a1")).rejects.toThrow('cannot compute the partition field "at_day" (zorder)');
    expect(parquetFilesIn(where)).toHaveLength(1);
  });

  test("follow write.data.path, and the table's settings for statistics", async () => {
    const [{ sink, where }, elsewhere] = [await LAKES["a folder"](), tempDir()];
    const { load } = ordersProject(withStrategy({ ...sink, partition_by: "day(at)" }, "merge_upsert"));
    await load("1a1 2a1");
    const settings = { "write.data.path": `file://${elsewhere}/`, "write.metadata.metrics.column.note": "none" };
    alter(where, (text) => text.replace('"properties":{', `"properties":${JSON.stringify(settings).slice(0, -1)},`));
    await load("2b2");

    expect(await stored(where)).toBe("1a1 2b2");
    expect(parquetFilesIn(where)).toHaveLength(1);
    // A delete file, and a data file.
    expect(parquetFilesIn(elsewhere).map((name) => name.split("/")[0])).toEqual([
      "at_day=2025-01-01",
      "at_day=2025-01-02",
    ]);
    expect((await judge("files", where)).find(({ path }) => path.includes(elsewhere)).bounded).toEqual(["id", "at"]);
  });

  test.each(["flat", "nested"])("have bounds for every type, if their schema is %s", async (shape) => {
    const [dir, { sink, where }] = [tempDir(), await LAKES["a folder"]()];
    await peer("write_avro", join(dir, "rows.avro"));
    const { fields, ...every } = JSON.parse(readFileSync(EVERY_TYPE, "utf8"));
    const scalars = fields.slice(0, 20);
    const schema = JSON.stringify({ ...every, fields: shape === "flat" ? scalars : fields });
    const source = { type: "file", path: join(dir, "rows.avro"), schema: "row.avsc" };
    await localProject({ source, sinks: [sink] }, { "row.avsc": schema }).run();
    const nested = shape === "flat" ? [] : ["address.city", "address.geo.lat", "chain.label", "chain.next"];
    const [{ bounded }] = await judge("files", where);
    expect(bounded).toEqual([...scalars.map(({ name }) => name), ...nested]);
  });

  test.each([
    ["string", "string", (n) => `customer ${n}${"é".repeat(20)}`],
    ["UUID", logical("string", "uuid"), (n) => `${n}0000000-0000-4000-8000-000000000000`],
  ])("are skipped by a filter and by a merge on a %s", async (_, type, idOf) => {
    const { sink, where } = await LAKES["a folder"]();
    const { load } = ordersProject(withStrategy(sink, "merge_upsert"), record({ id: type, note: "string" }));
    const rowsOf = (numbers, note) => numbers.map((n) => ({ id: idOf(n), note }));
    await load(rowsOf([4, 5], "a"));
    const middle = join(where, parquetFilesIn(where)[0]);
    await load(rowsOf([1, 2], "a"));
    await load(rowsOf([8, 9], "a"));
    expect(await judge("planned", where, [`id = '${idOf(9)}'`])).toEqual([[1, 1]]);

    const content = readFileSync(middle);
    writeFileSync(middle, "damaged");
    await load(rowsOf([1, 9], "b"));
    await expect(load(rowsOf([5], "b"))).rejects.toThrow("is damaged");
    writeFileSync(middle, content);
    const rows = (await judge("read", where)).map(({ id, note }) => /\d/.exec(id)[0] + note);
    expect(rows.sort().join(" ")).toBe("1b 2a 4a 5a 8a 9b");
  });
});
