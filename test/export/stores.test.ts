import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { sinceRelease, upgrade } from "../promises/builds.js";
import { NO_S3, s3Place } from "../support/bucket.js";
import { CLICKHOUSE_URL, clickhouseProxy } from "../support/clickhouse.js";
import { createTable, POSTGRESQL } from "../support/databases.js";
import { createTopic, NO_SERVERS } from "../support/kafka.js";
import { idsCsv } from "../support/project.js";
import { range } from "../support/wait.js";
import { exportProject, litterIn, record } from "./project.js";

const SERVER = [{ type: "clickhouse", url: CLICKHOUSE_URL }];
const LEADERS = [
  { name: "embedded ClickHouse", sinks: async () => undefined },
  { name: "a ClickHouse server", sinks: async () => SERVER, isMissing: !CLICKHOUSE_URL },
  { name: "Avro objects in a folder", sinks: async () => [{ type: "s3", path: "objects", format: "avro" }] },
  { name: "S3", sinks: async () => [{ type: "s3", ...(await s3Place()).options }], isMissing: NO_S3 },
];
const lines = (table) => table.slice(1).map(String);

describe.for(LEADERS)("from $name", ({ sinks, isMissing }) => {
  test.skipIf(isMissing)("a file's present rows come in order, with their current results", async () => {
    const source = { type: "file", path: "rows.csv", schema: "row.avsc", prefix: "row_" };
    const config = { source, sinks: await sinks(), where: "row.id != 2", columns: { got: "response.body.id" } };
    const files = { "rows.csv": idsCsv(700), "row.avsc": record({ id: "long" }) };
    const project = await exportProject(config, files, ({ id }) => (id === "1" ? { status: 404, body: {} } : {}));
    await project.run();
    // Offset 3 gets a second result, and then a row that has none.
    const changed = (id) => idsCsv(650).replace("\n3\n", `\n${id}\n4\n`).replace("\n4\n4\n", "\n4\n");
    project.write("rows.csv", changed(903));
    await project.run();

    const rest = range(646, 4).map((id) => `${id},${id},`);
    expect(lines(await project.table())).toEqual(["0,0,", "1,,HTTP 404 Not Found", "2,,", "903,903,", ...rest]);
    project.write("rows.csv", `${changed(904)}999\n`);
    expect(lines(await project.table()).slice(3)).toEqual(["904,,not called yet", ...rest, "999,,not called yet"]);
    expect(await project.exportTo("out.csv")).toEqual({
      rows: 651,
      lines: 651,
      failed: 1,
      not_called: 2,
      filtered: 1,
      outdated: 0,
    });
  });
});

describe.for(LEADERS.slice(0, 2))("from $name", ({ sinks, isMissing }) => {
  test.skipIf(isMissing)("rows are found by id wherever they have moved, also those that share one", async () => {
    const csv = (ids) => `id,place\n${ids.map((id, at) => `${id},${at}\n`).join("")}`;
    const config = { sinks: await sinks(), id: ["id"], columns: { both: 'response.body.id + "@" + row.place' } };
    const project = await exportProject(config, { "rows.csv": csv(range(300)) });
    await project.run();

    const ids = [...range(300).reverse(), 5, 5];
    project.write("rows.csv", csv([...ids, 300]));
    expect(lines(await project.table())).toEqual([
      ...ids.map((id, at) => `${id},${at},${id}@${at},`),
      "300,302,,not called yet",
    ]);
  });
});

test.skipIf(NO_S3).for([
  ["an object", "a.csv", undefined, ["0,0,", "1,1,"]],
  ["a glob", "*.csv", undefined, ["0,0,", "1,1,", "1,1,", "9,,not called yet"]],
  ["a prefix, with id", "", "id", ["0,0,", "1,1,", "1,1,", "9,,not called yet"]],
])("a source in a bucket is read again for its present rows: %s", async ([, key, id, expected]) => {
  const place = await s3Place();
  const { bucket, prefix, ...access } = place.options;
  await Promise.all([place.put("a.csv", idsCsv(2)), place.put("b.csv", "id\n1\n2\n")]);
  const source = { type: "file", path: `s3://${bucket}/${prefix}/${key}`, ...access };
  const project = await exportProject({ source, id, columns: { got: "response.body.id" } }, {});
  await project.run();
  await place.put("b.csv", "id\n1\n9\n");

  expect(lines(await project.table())).toEqual(expected);
  expect(project.warnings).toEqual([]);
});

test.for([[undefined], [["id"]]])("results of many pages are all read, with the id %j", async ([id]) => {
  const sizeOf = (at) => (at % 5 === 0 ? 150_000 : 500);
  const handler = (call) => ({ body: { id: call.id, padding: "é".repeat(sizeOf(Number(call.id))) } });
  const columns = { got: "response.body.id", size: "size(response.body.padding)" };
  const project = await exportProject({ id }, { "rows.csv": idsCsv(200) }, handler);
  await project.run();

  const expected = range(200).map((at) => `${at},${at},${sizeOf(at)},`);
  expect(lines(await project.table({ columns }))).toEqual(expected);
  rmSync(project.path("rows.csv"));
  expect(lines(await project.table({ columns }))).toEqual(expected);
  expect(project.warnings).toEqual([expect.stringContaining("the file cannot be read again")]);
});

test.skipIf(NO_SERVERS)("a topic gives its stored results by partition and offset, with their records", async () => {
  const topic = await createTopic(2);
  const sent = range(4).map((id) => ({ partition: 1 - (id % 2), key: `k${id}`, value: `{"z":1,"id":${id},"5":2}` }));
  await topic.send([...sent, { partition: 1, key: "bad", value: Buffer.from([0x61, 0xff]) }]);
  const source = { type: "kafka", brokers: topic.brokers, topic: topic.name };
  const project = await exportProject({ source, sinks: SERVER, columns: { key: "record.key" } }, {});
  await project.run();

  expect((await project.table()).map(String)).toEqual([
    "z,id,5,key,rowcall_input,rowcall_error",
    ...[1, 3, 0, 2].map((id) => `1,${id},2,k${id},,`),
    ',,,,a\uFFFD,the row is not UTF-8 text. If the topic holds Avro, set "format: avro"',
  ]);
});

test.skipIf(!POSTGRESQL.url)("a table gives its rows exactly, without the source's prefix", async () => {
  const sql = `CREATE TABLE $T (id bigint PRIMARY KEY, price numeric(30, 2), day date);
    INSERT INTO $T VALUES (9007199254740993, 12345678901234567890.10, '2024-02-29'), (1, NULL, NULL)`;
  const { source } = await createTable(POSTGRESQL, sql, { prefix: "row_" });
  const project = await exportProject({ source, columns: { next: "row.id + 1" } }, {});
  await project.run();

  const [header, ...rows] = await project.table();
  expect([header, ...rows.sort()].map(String)).toEqual([
    "id,price,day,next,rowcall_error",
    "1,,,2,",
    "9007199254740993,12345678901234567890.10,2024-02-29,9007199254740994,",
  ]);
});

test.skipIf(!CLICKHOUSE_URL)("a short or failed read is an error, and the old file stays", async () => {
  let damage: { isHit(sql: string): boolean; change(body: Buffer): unknown } | undefined;
  const url = await clickhouseProxy(async ({ sql, pass }) =>
    damage?.isHit(sql) ? { status: 200, body: damage.change((await pass()).body) } : undefined,
  );
  const project = await exportProject({ sinks: [{ type: "clickhouse", url }] }, { "rows.csv": idsCsv(5) });
  await project.run();
  const before = await project.text("out.csv");

  const failure = "Code: 241. DB::Exception: Memory limit exceeded";
  for (const word of ["FINAL", "groupArray"]) {
    for (const change of [() => "", (body) => body.subarray(0, -42), (body) => `${body.subarray(0, 9)}${failure}`]) {
      damage = { isHit: (sql) => sql.includes(word) && sql.includes("_raw"), change };
      await expect(project.exportTo("out.csv")).rejects.toThrow(/cannot read the results, so .*out\.csv is unchanged/);
    }
  }
  expect([readFileSync(project.path("out.csv"), "utf8"), litterIn(project.dir)]).toEqual([before, []]);
});

// The tables of 604c5b4 are in format 1.
sinceRelease("604c5b4", (old) => {
  test("a table is exported as it is, and its failures show the API's reason", async () => {
    const handler = ({ id }) => (id === "1" ? { status: 422, body: { error: { message: "no such postcode" } } } : {});
    const project = await upgrade(old(), {}, { "rows.csv": idsCsv(2) }, handler);
    await project.old.run();

    project.configure({ columns: { got: "response.body.id" } });
    await project.today.succeed("export", "pipeline.json", "out.csv");
    expect(readFileSync(join(project.dir, "out.csv"), "utf8").split("\r\n").slice(1)).toEqual([
      "0,0,",
      "1,,HTTP 422 Unprocessable Entity: no such postcode",
      "",
    ]);
    const { stdout } = await project.today.succeed("results", "pipeline.json", "--format", "table");
    expect(stdout).toContain("HTTP 422 Unprocessable Entity: no such postcode ");
  });
});
