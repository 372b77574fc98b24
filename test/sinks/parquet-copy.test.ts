import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { localFile } from "../../src/formats/byte-source.js";
import { ParquetFile } from "../../src/formats/parquet/read.js";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL, clickhouseProxy } from "../support/clickhouse.js";
import { EVERY_TYPE, NO_PYTHON, peer } from "../support/peer.js";
import { idsCsv } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { NO_S3, objectsIn, rowsIn, s3Place, s3Proxy } from "../support/s3.js";
import { logical, record } from "../support/schemas.js";
import { range } from "../support/wait.js";

const CLICKHOUSE = { type: "clickhouse", url: CLICKHOUSE_URL };
const FOLDER = { type: "s3", path: "bucket" };
const FLAT = [
  ...["at", "kind", "flag", "small", "big", "plain_big", "ratio", "exact", "text", "id", "day", "clock"],
  ...["micros", "wall", "price", "grown", "either"],
];
const isPage = (sql) => sql.includes("output_format_parquet_compression_method");
const offsetsIn = async (dir) => (await rowsIn(dir)).map(({ source_offset }) => source_offset);

/** For each object: who encoded it, which its codec shows, and the rows of its groups. */
async function layoutsIn(dir) {
  const files = await Promise.all(objectsIn(dir).map(async (path) => ParquetFile.open(await localFile(path))));
  return files.map(({ footer: { row_groups } }) => ({
    by: { ZSTD: "ClickHouse", GZIP: "rowcall" }[row_groups[0].columns[0].meta_data.codec],
    groups: row_groups.map(({ num_rows }) => Number(num_rows)),
  }));
}

describe.skipIf(!CLICKHOUSE_URL)("objects that ClickHouse encodes", () => {
  test.skipIf(NO_PYTHON).each([
    ["flat columns", FLAT, CLICKHOUSE, "ClickHouse"],
    ["flat columns and embedded ClickHouse", FLAT, { type: "clickhouse" }, "ClickHouse"],
    ["a wide decimal", ["at", "total"], CLICKHOUSE, "rowcall"],
    ["bytes", ["at", "blob"], CLICKHOUSE, "rowcall"],
  ])("are the same to pyarrow as rowcall's own, with %s", async (_, names, leader, by) => {
    const api = await startApi((call) => ({ status: call.nth === 2 ? 404 : 200, headers: { "x-n": call.nth } }));
    const source = { type: "file", path: "in.avro", schema: "s.avsc" };
    const job = localProject({ source, request: { url: `${api.url}/x` } });
    const { fields } = JSON.parse(readFileSync(EVERY_TYPE, "utf8"));
    job.write("s.avsc", { ...record({}), fields: fields.filter(({ name }) => names.includes(name)) });
    await peer("write_avro", join(job.dir, "in.avro"));
    expect(await job.run({ sinks: [leader, FOLDER] })).toMatchObject({ ok: 2, failed: 1 });
    // Results of an earlier run are always decoded.
    expect(await job.run({ sinks: [leader, FOLDER, { type: "s3", path: "later" }] })).toMatchObject({ calls: 0 });

    const folders = ["bucket", "later"].map((name) => join(job.dir, name));
    expect(await Promise.all(folders.map(layoutsIn))).toEqual([
      [{ by, groups: [3] }],
      [{ by: "rowcall", groups: [3] }],
    ]);
    const [first, later] = await peer("read_parquet", ...folders.flatMap(objectsIn));
    expect(first).toEqual(later);
    expect(await rowsIn(folders[0])).toEqual(await rowsIn(folders[1]));
  });

  test.each([
    ["every row", 21_000, "true", () => true, [20_000, 1000]],
    ["rows with small gaps", 24_000, "int(row.id) % 4 != 1", (id) => id % 4 !== 1, [12_001, 5999]],
    ["rows far apart", 15_000, "int(row.id) % 3 == 0", (id) => id % 3 === 0, [4000, 1000]],
  ])("hold %s in order, in as many row groups as it took queries", async (_, count, where, isKept, groups) => {
    const job = localProject({ where, sinks: [CLICKHOUSE, FOLDER] }, { "rows.csv": idsCsv(count) });
    await job.run();

    expect(await layoutsIn(job.dir)).toEqual([{ by: "ClickHouse", groups }]);
    expect(await offsetsIn(job.dir)).toEqual(range(count).filter(isKept));
  });

  test.each([9, 18, 38, 76])("keep every digit of a decimal of precision %i", async (precision) => {
    const most = `${"9".repeat(precision - 2)}.99`;
    const prices = [most, `-${most}`, "-0.01", null];
    const source = { type: "file", path: "rows.jsonl", schema: "s.avsc" };
    const files = { "rows.jsonl": jsonl(prices.map((price) => ({ price }))) };
    const job = localProject({ source, sinks: [CLICKHOUSE, FOLDER] }, files);
    job.write("s.avsc", record({ price: ["null", logical("bytes", "decimal", { precision, scale: 2 })] }));
    await job.run();

    const file = await ParquetFile.open(await localFile(objectsIn(job.dir)[0]));
    expect(await layoutsIn(job.dir)).toEqual([{ by: "ClickHouse", groups: [4] }]);
    expect((await file.rows(["price"]).next()).value.texts).toEqual(prices.map((price) => `{"price":${price}}`));
  });

  test("have row groups of a bounded size", async () => {
    const api = await startApi(() => ({ body: JSON.stringify(randomBytes(500_000).toString("hex")) }));
    const config = { request: { url: `${api.url}/{id}` }, sinks: [CLICKHOUSE, FOLDER] };
    const job = localProject(config, { "rows.csv": idsCsv(20) });
    await job.run();

    expect(await layoutsIn(job.dir)).toEqual([{ by: "ClickHouse", groups: [16, 4] }]);
  });

  test.skipIf(NO_S3)("reach a bucket whole when they are large enough to be sent in parts", async () => {
    const place = await s3Place();
    const rows = range(12).map(() => ({ text: randomBytes(400_000).toString("hex") }));
    const config = {
      source: { type: "file", path: "rows.jsonl" },
      sinks: [CLICKHOUSE, { type: "s3", ...place.options }],
    };
    await localProject(config, { "rows.jsonl": jsonl(rows) }).run();

    expect((await place.get("0000/0000000000.parquet")).length).toBeGreaterThan(4 << 20);
    expect((await rowsIn(await place.download())).map(({ input }) => JSON.parse(input))).toEqual(rows);
  });

  test("leave a date that ClickHouse cannot hold to an object that rowcall encodes", async () => {
    const days = ["2025-01-01", "9999-12-31", "2025-01-03"];
    const source = { type: "file", path: "rows.jsonl", schema: "s.avsc" };
    const job = localProject(
      { source, sinks: [CLICKHOUSE, FOLDER] },
      { "rows.jsonl": jsonl(days.map((day) => ({ day }))) },
    );
    job.write("s.avsc", record({ day: logical("int", "date") }));
    await job.run();

    expect((await layoutsIn(job.dir)).map(({ by }) => by)).toEqual(["ClickHouse", "rowcall"]);
    expect((await rowsIn(job.dir)).map(({ day }) => day).sort()).toEqual(days.toSorted());
  });

  test.each([
    ["is cut short", (body) => body.subarray(0, -20)],
    ["ends in an error", (body) => Buffer.concat([body, Buffer.from("Code: 241. DB::Exception: no memory")])],
    ["is empty", () => ""],
  ])("give way to a plain read when a page %s", async (_, change) => {
    const url = await clickhouseProxy(async ({ sql, pass }) =>
      isPage(sql) ? { status: 200, body: change((await pass()).body) } : undefined,
    );
    const job = localProject({ sinks: [{ type: "clickhouse", url }, FOLDER] }, { "rows.csv": idsCsv(50) });
    await job.run();

    expect(await layoutsIn(job.dir)).toEqual([{ by: "rowcall", groups: [50] }]);
    expect(await offsetsIn(job.dir)).toEqual(range(50));
  });

  test("give way to a plain read when the server refuses the query", async () => {
    const refusal = {
      status: 404,
      body: "Code: 73. DB::Exception: Unknown format Parquet. (UNKNOWN_FORMAT) (version 24.8)",
    };
    const url = await clickhouseProxy(({ sql }) => (isPage(sql) ? refusal : undefined));
    const job = localProject({ sinks: [{ type: "clickhouse", url }, FOLDER] }, { "rows.csv": idsCsv(50) });
    await job.run();

    expect(await layoutsIn(job.dir)).toEqual([{ by: "rowcall", groups: [50] }]);
  });

  test("never take a page with rows that were not asked for", async () => {
    let first: object;
    const url = await clickhouseProxy(async ({ sql, pass }) => {
      if (isPage(sql)) first ??= await pass();
      return isPage(sql) ? first : undefined;
    });
    const job = localProject({ sinks: [{ type: "clickhouse", url }, FOLDER] }, { "rows.csv": idsCsv(3) });
    await job.run();
    job.write("rows.csv", idsCsv(6));
    await job.run();

    expect((await layoutsIn(job.dir)).map(({ by }) => by)).toEqual(["ClickHouse", "rowcall"]);
    expect(await offsetsIn(job.dir)).toEqual(range(6));
  });

  test("go on with the next page after an outage", async () => {
    let pages = 0;
    const url = await clickhouseProxy(({ sql }) =>
      isPage(sql) && ++pages === 2 ? { status: 503, body: "busy" } : undefined,
    );
    const config = { id: "id", sinks: [{ type: "clickhouse", url }, FOLDER] };
    const job = localProject(config, { "rows.csv": idsCsv(5000) });
    await job.run();

    expect([pages, await layoutsIn(job.dir)]).toEqual([3, [{ by: "ClickHouse", groups: [4000, 1000] }]]);
    expect(await offsetsIn(job.dir)).toEqual(range(5000));
  });

  test.skipIf(NO_S3)("are stored once when the store's answer is lost", async () => {
    const place = await s3Place();
    const fates = ["lose the answer"];
    const endpoint = await s3Proxy(({ method, url }) =>
      method === "PUT" && url.endsWith(".parquet") ? fates.shift() : undefined,
    );
    const sinks = [CLICKHOUSE, { type: "s3", ...place.options, endpoint }];
    await localProject({ sinks }, { "rows.csv": idsCsv(100) }).run();

    expect(fates).toEqual([]);
    expect(await offsetsIn(await place.download())).toEqual(range(100));
  });

  test("leave out the rows that another worker has put into an object meanwhile", async () => {
    const job = localProject({}, { "rows.csv": idsCsv(10) });
    let other: Promise<unknown>;
    const url = await clickhouseProxy(async ({ sql }) => {
      if (!isPage(sql)) return;
      other ??= job.run({ where: "int(row.id) < 4", answer_log: false, sinks: [CLICKHOUSE, FOLDER] });
      await other;
    });
    await job.run({ sinks: [{ type: "clickhouse", url }, FOLDER] });

    expect((await layoutsIn(job.dir)).map(({ groups }) => groups)).toEqual([[4], [6]]);
    expect(await offsetsIn(job.dir)).toEqual(range(10));
  });
});
