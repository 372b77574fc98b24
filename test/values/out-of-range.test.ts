import { describe, expect, test } from "vitest";
import { exportProject } from "../export/project.js";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { createTable, MYSQL, POSTGRESQL } from "../support/databases.js";
import { BROKERS, createTopic, NO_SERVERS } from "../support/kafka.js";
import { byId, LAKES, useJudge } from "../support/lake.js";
import { NO_PYTHON } from "../support/peer.js";
import { jsonLines, tempDir } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { rowsIn } from "../support/s3.js";
import { record } from "../support/schemas.js";
import { readWorkbook } from "../support/workbooks.js";

const judge = useJudge();
const CLICKHOUSE = { type: "clickhouse", url: CLICKHOUSE_URL };
const [FIRST, LAST, CH_FIRST, CH_LAST] = ["0001-01-01", "9999-12-31", "1900-01-01", "2299-12-31"];

/** The value, its nearest day in ClickHouse, and its nearest day in the other sinks. */
const COMMON = [
  ["2024-02-29", "2024-02-29", "2024-02-29"],
  [CH_FIRST, CH_FIRST, CH_FIRST],
  [CH_LAST, CH_LAST, CH_LAST],
  [LAST, CH_LAST, LAST],
  [FIRST, CH_FIRST, FIRST],
  ["1899-12-31", CH_FIRST, "1899-12-31"],
];
const DAYS = {
  PostgreSQL: [
    ...COMMON,
    ["infinity", CH_LAST, LAST],
    ["-infinity", CH_FIRST, FIRST],
    ["10000-01-01", CH_LAST, LAST],
    ["0044-03-15 BC", CH_FIRST, FIRST],
  ],
  MySQL: [
    ...COMMON,
    ["0000-00-00", CH_FIRST, FIRST],
    ["2024-00-00", "2024-01-01", "2024-01-01"],
    ["2024-02-30", "2024-02-29", "2024-02-29"],
  ],
};
/** As release 22a3b29 stored them, for the pipeline "pinned" and the load "night". */
const RELEASED_IDS = {
  PostgreSQL: "297c44 385f1c fea52c 7fdfe2 f2401d b0064f 7ffa19 80ebd3 88b72f 994b38",
  MySQL: "79d779 bed3b1 3bf204 a2d87c f6a2e2 7bee44 3237ec 12932c 17df54",
};
const daysIn = (rows) => byId(rows).map(({ day, at }) => [day, at?.slice(0, 10) ?? null]);

describe.each([POSTGRESQL, MYSQL])("$name", (database) => {
  const testHere = test.skipIf(!database.url || NO_SERVERS || NO_PYTHON);
  const days = DAYS[database.name];
  const table = (more = {}, key = "PRIMARY KEY") =>
    createTable(
      database,
      `${database === MYSQL ? "SET sql_mode = 'ALLOW_INVALID_DATES';" : "SET TimeZone = 'UTC';"}
      CREATE TABLE $T (id int ${key}, day date NOT NULL, at ${database === MYSQL ? "datetime(6)" : "timestamptz"});
      INSERT INTO $T VALUES ${days.map(([day], id) => `(${id}, '${day}', '${day}')`)}`,
      more,
    );
  const expected = (choice, place) =>
    days.map((one) => Array(2).fill(choice === "nearest" || one[place] === one[0] ? one[place] : null));

  testHere.each([null, "nearest"])(
    "each sink and export keeps what it can hold, with %s for the rest",
    async (choice) => {
      const [{ source }, { sink, where }, path] = [await table(), await LAKES["a folder"](), tempDir()];
      const job = await exportProject({
        ...{
          source,
          id: "id",
          out_of_range: choice,
          request: (url) => ({ url: `${url}/{id}{?day}` }),
          columns: { n: "1" },
        },
        sinks: [CLICKHOUSE, { type: "s3", path }, sink],
      });
      const { api } = job;
      expect(await job.run()).toMatchObject({ ok: days.length, failed: 0 });

      expect(daysIn(await query(`SELECT * FROM ${job.name}`))).toEqual(expected(choice, 1));
      expect(daysIn(await rowsIn(path))).toEqual(expected(choice, 2));
      expect(daysIn(await judge("read", where))).toEqual(expected(choice, 2));
      const sent = api.calls.map(({ url }) => new URL(url, api.url).searchParams.get("day"));
      expect(sent.sort()).toEqual(days.map(([day]) => day).sort());
      expect(job.logs.filter(({ message }) => /^ClickHouse cannot hold .* "day"/.test(message))).toHaveLength(1);

      const written = days.map(([day]) => day);
      expect(byId(jsonLines(await job.text("out.jsonl"))).map(({ day }) => day)).toEqual(written);
      await job.exportTo("out.parquet");
      expect(daysIn(await rowsIn(job.dir))).toEqual(expected(choice, 2));
      if (choice || database === MYSQL) return;
      await job.exportTo("out.xlsx");
      const [{ rows }] = await readWorkbook(job.path("out.xlsx"));
      const cells = rows.slice(1).sort(([a], [b]) => a - b);
      expect(cells.map(([, day]) => day.replace("T00:00:00", ""))).toEqual(written);
    },
  );

  testHere("a copy that is split on such a column has every row", async () => {
    const [{ source }, { sink, where }] = [
      await table({ split: { column: "at", width: "30d", partitions: 3, nulls: true } }),
      await LAKES["a folder"](),
    ];
    await localProject({ source, sinks: [{ ...sink, partition_by: ["year(day)"] }] }).run();
    expect(daysIn(await judge("read", where))).toEqual(expected(null, 2));
  });

  testHere("rows with no key keep the request_ids that earlier releases gave them", async () => {
    const [{ source, run }, path] = [await table({}, ""), tempDir()];
    // An extreme value changes how its row's other values are spelled.
    await run("ALTER TABLE $T ADD price decimal(5, 2) DEFAULT 1.5");
    await localProject({ name: "pinned", source, sinks: [{ type: "s3", path }] }).run({}, { load: "night" });
    const ids = byId(await rowsIn(path)).map(({ request_id }) => request_id.slice(0, 6));
    expect(ids.join(" ")).toBe(RELEASED_IDS[database.name]);
  });
});

test.skipIf(!POSTGRESQL.url || NO_SERVERS || NO_PYTHON)(
  "a merge key gets the nearest value behind any leader, and so may 24:00, but not NaN",
  async () => {
    const { source } = await createTable(
      POSTGRESQL,
      `CREATE TABLE $T (id int, till date, clock time, price numeric(5, 2), PRIMARY KEY (id, till));
      INSERT INTO $T VALUES (1, 'infinity', '24:00', 'NaN'), (2, '2024-01-01', '12:00', 1.5)`,
    );
    for (const [leader, out_of_range, clock] of [
      [CLICKHOUSE, "nearest", "23:59:59.999999"],
      [{ type: "s3", path: "out" }, "null", null],
    ]) {
      const { sink, where } = await LAKES["a folder"]();
      const merged = { ...sink, strategy: "merge_upsert", key: ["id", "till"] };
      const { run } = localProject({ source, out_of_range, sinks: [leader, merged] });
      for (const _ of ["first night", "second night"]) await run();
      expect(byId(await judge("read", where))).toMatchObject([
        { till: LAST, clock, price: null },
        { till: "2024-01-01", clock: "12:00:00", price: "1.50" },
      ]);
    }
  },
);

test.skipIf(NO_SERVERS)(
  "lists, records, nanoseconds, responses and computed columns follow the same rule",
  async () => {
    const date = { type: "int", logicalType: "date" };
    const nanos = { type: "long", logicalType: "timestamp-nanos" };
    const row = {
      id: 0,
      list: [LAST, "infinity"],
      inner: { day: FIRST },
      fine: "9999-12-31T00:00:00Z",
      count: 2 ** 31 - 1,
    };
    const fields = { id: "int", list: { type: "array", items: date }, inner: record({ day: ["null", date] }, "Inner") };
    const [api, path, topic] = [await startApi(() => ({ body: { ends: LAST } })), tempDir(), await createTopic(1)];
    const job = localProject(
      {
        source: { type: "file", path: "rows.jsonl", schema: "row.avsc" },
        request: { url: api.url, response: { schema: "response.avsc" } },
        columns: { begins: "date(row.inner.day)" },
        out_of_range: "nearest",
        sinks: [
          CLICKHOUSE,
          { type: "s3", path, format: "avro" },
          { type: "kafka", brokers: BROKERS, topic: topic.name, value: "result" },
        ],
      },
      {
        "rows.jsonl": jsonl([row]),
        "row.avsc": JSON.stringify(record({ ...fields, fine: nanos, count: date })),
        "response.avsc": JSON.stringify(record({ ends: date })),
      },
    );
    expect(await job.run()).toMatchObject({ ok: 1 });

    expect(await query(`SELECT list, inner, fine, count, ends, begins FROM ${job.name}`)).toEqual([
      {
        list: [CH_LAST, CH_LAST],
        inner: { day: CH_FIRST },
        fine: "2262-04-11 23:47:16.000000000",
        count: CH_LAST,
        ends: CH_LAST,
        begins: CH_FIRST,
      },
    ]);
    const kept = {
      list: [LAST, LAST],
      inner: { day: FIRST },
      fine: "2262-04-11T23:47:16.854775807Z",
      count: LAST,
      ends: LAST,
      begins: FIRST,
    };
    expect(await rowsIn(path)).toMatchObject([kept]);
    expect(JSON.parse((await topic.records())[0].value)).toMatchObject(kept);
  },
);
