import { describe, expect, test } from "vitest";
import { freePort } from "../../../scripts/services/ports.js";
import { DIALECTS } from "../../../src/sources/database/database.js";
import { Changes } from "../../../src/sources/database/incremental/changes.js";
import { rowMaker } from "../../../src/sources/database/rows.js";
import { Split } from "../../../src/sources/database/split.js";
import { SourceTable } from "../../../src/sources/database/table.js";
import { useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { localProject } from "../../support/run.js";

const judge = useJudge();

// No such server runs here. Each column is its name, type, precision and scale in the catalog, what the driver gives for
// its expression according to the driver's manual, and the JSON that it must become.
const UNTRIED = {
  sqlserver: [
    ["id", "bigint", 19, 0, "9007199254740993", "9007199254740993"],
    ["odd ] name", "decimal", 38, 10, "-.1234567890", "-0.1234567890"],
    ["money", "money", 19, 4, "922337203685477.5807", "922337203685477.5807"],
    ["flag", "bit", 1, 0, true, "true"],
    ["real", "real", 24, 0, Math.fround(1.1), "1.1"],
    ["day", "date", 10, 0, "0001-01-01", '"0001-01-01"'],
    ["local", "datetime2", 27, 7, "2024-02-29 23:59:59.1234567", '"2024-02-29T23:59:59.123456700"'],
    ["instant", "datetimeoffset", 33, 6, "2024-02-29 18:14:59.123456 +00:00", '"2024-02-29T18:14:59.123456Z"'],
    [
      "guid",
      "uniqueidentifier",
      0,
      0,
      "6F9619FF-8B86-D011-B42D-00C04FC964FF",
      '"6f9619ff-8b86-d011-b42d-00c04fc964ff"',
    ],
    ["version", "timestamp", 0, 0, Buffer.from([0, 255]), '"AP8="'],
    ["place", "geography", 0, 0, "POINT (1 2)", '"POINT (1 2)"'],
  ],
  oracle: [
    ["id", "NUMBER", 18, 0, "9007199254740993", "9007199254740993"],
    ["odd ] name", "NUMBER", 38, 10, "-.123456789", "-0.1234567890"],
    ["whole", "NUMBER", null, 0, "99999999999999999999999999999999999999", "99999999999999999999999999999999999999"],
    ["any", "NUMBER", null, null, ".5", '"0.5"'],
    ["day", "DATE", null, null, "2024-02-29 23:59:59", '"2024-02-29T23:59:59.000000"'],
    ["local", "TIMESTAMP(9)", null, 9, "2024-02-29 23:59:59.123456789", '"2024-02-29T23:59:59.123456789"'],
    ["instant", "TIMESTAMP(6) WITH TIME ZONE", null, 6, "2024-02-29 18:14:59.123456", '"2024-02-29T18:14:59.123456Z"'],
    ["real", "BINARY_DOUBLE", null, null, Number.POSITIVE_INFINITY, '"Infinity"'],
    ["blob", "BLOB", null, null, Buffer.from([0, 255]), '"AP8="'],
  ],
};

describe.each([
  ["sqlserver", "tsql", (port) => `jdbc:sqlserver://127.0.0.1:${port};databaseName=shop;user=a;password=hunter22`],
  ["oracle", "oracle", (port) => `jdbc:oracle:thin:a/hunter22@127.0.0.1:${port}/shop`],
])("%s", (name, parser, urlAt) => {
  const columns = UNTRIED[name];
  const catalog = columns.map((column) => [...column.slice(0, 4), 1, 0]);
  const describeTable = (ask = async () => catalog) =>
    SourceTable.describe(DIALECTS[name], ask, { table: 'sales."x; --"' });

  test("keeps each type exact", async () => {
    const row = rowMaker(await describeTable(), { isDirectCopy: false })(
      columns.map((column) => column[4]),
      0,
    );
    expect(row.text).toBe(`{${columns.map((column) => `${JSON.stringify(column[0])}:${column[5]}`).join()}}`);
  });

  test.skipIf(NO_PYTHON)("writes SQL that another parser reads, with names quoted and values bound", async () => {
    const queries = [];
    const ask = (rows) => async (query) => queries.push(query) && rows;
    const table = await describeTable(ask(catalog));
    const bounds = {
      id: ["1", "1e9"],
      "odd ] name": ["0.5", "1e9"],
      day: ["2020-01-01", "2020-02-01"],
      instant: ["2020-01-01", "2021-01-01"],
    };
    for (const [column, [lower, upper]] of Object.entries(bounds)) {
      const split = new Split(table, { column, lower, upper, width: "1", partitions: 2, nulls: false });
      const [first] = await split.ranges(ask([]), () => {});
      queries.push(table.rowsQuery([split.where(first)]));
    }
    queries.splice(1, 0, DIALECTS[name].hidesRows(table.qualifiedName));
    const parsed = [];
    for (const { sql, values } of queries) {
      parsed.push(await judge("parse_sql", parser, sql));
      expect(parsed.at(-1).parameters, sql).toBe(values.length);
    }
    expect(parsed.length).toBeGreaterThan(12);
    expect(parsed.at(-1)).toEqual({
      table: ["x; --"],
      column: columns.map(([column]) => column).sort(),
      parameters: 2,
    });
  });

  test.skipIf(NO_PYTHON)("writes such SQL for a condition, a query and an incremental load too", async () => {
    const queries = [];
    const ask = async (query) => {
      queries.push(query);
      // As node-oracledb describes a result.
      query.onColumns?.([
        { name: "id", dbTypeName: "NUMBER", precision: 18, scale: 0 },
        { name: "instant", dbTypeName: "TIMESTAMP WITH TIME ZONE", precision: 6 },
      ]);
      return catalog.filter(([column]) => column === "id" || column === "instant");
    };
    const tables = [
      await SourceTable.describe(DIALECTS[name], ask, { table: "t", where: "id > 1 OR id < 0 -- not one" }),
      await SourceTable.ofQuery(DIALECTS[name], ask, "SELECT id, instant FROM t -- all"),
    ];
    expect(tables[1].schema).toEqual(tables[0].schema);
    const firstDay = "0001-01-01 00:00:00.000000";
    for (const table of tables) {
      const changes = new Changes(table, { column: "instant", overlap: "1h" }, () => {});
      const answers = [[["2024-02-29 18:14:59.123456"]], [[0]], []];
      const increment = await changes.plan({
        ...{ load: { name: "monday", startedAt: 1 }, settings: "", standing: {} },
        history: { keepers: [{ appends: true }], others: [] },
        ask: async (query, map) => queries.push(query) && answers.shift().map(map),
      });
      const range = new Split(table, { column: "id", width: "1" }).where({ from: "5" });
      const conditions = [range, changes.upFrom("2024-01-01 00:00:00.000000")];
      queries.push(table.rowsQuery(conditions, changes.sieves(increment)().select));
      expect(queries.at(-1).values).toEqual([
        "2024-02-29 17:14:59.123456",
        firstDay,
        "5",
        "2024-01-01 00:00:00.000000",
        firstDay,
      ]);
    }
    for (const { sql, values } of queries)
      expect((await judge("parse_sql", parser, sql)).parameters, sql).toBe(values.length);
  });

  test("has a real driver, which says that nothing listens", async () => {
    const { run } = localProject({ source: { type: "database", url: urlAt(await freePort()), table: "t" } });
    const error = await run().catch((thrown) => thrown);
    expect(error.message).toMatch(/^cannot reach (SQL Server|Oracle) at 127.0.0.1/);
    expect(error.message).not.toContain("hunter22");
  });
});
