import { describe, expect, test } from "vitest";
import { CLICKHOUSE_URL } from "../../../support/clickhouse.js";
import { createTable, MARIADB, MYSQL, POSTGRESQL } from "../../../support/databases.js";
import { LAKES, useJudge } from "../../../support/lake.js";
import { NO_PYTHON } from "../../../support/peer.js";
import { localProject } from "../../../support/run.js";
import { nights, notesOf, warningsOf } from "./nights.js";

const judge = useJudge();
const WITH_LEDGER = { sinks: [{ type: "clickhouse", url: CLICKHOUSE_URL }] };

describe.each([POSTGRESQL, MYSQL, MARIADB])("an append from $name", (database) => {
  const testHere = test.skipIf(!database.url || NO_PYTHON);
  const [local, instant, inZone] =
    database === POSTGRESQL
      ? ["timestamp", "timestamptz", "SET TimeZone = 'Asia/Kathmandu'"]
      : ["datetime(6)", "timestamp(6) NULL", "SET time_zone = '+05:45'"];

  testHere("gets each change once: ties, late commits, nulls, and rows after one from the future", async () => {
    const at = (time) => `'2024-03-01 ${time}'`;
    const { source, run: sql } = await createTable(
      database,
      `${inZone}; CREATE TABLE $T (id int PRIMARY KEY, note varchar(9), shard int, changed ${instant});
      INSERT INTO $T VALUES (1, 'old', 1, ${at("09:00:00")}), (2, 'near', 2, ${at("11:55:00")}), (3, 'mark', NULL, ${at("12:00:00.000002")}),
        (4, 'null', 9, NULL), (5, 'future', 9, '2037-12-31 00:00:00'), (6, 'draft', 1, ${at("23:00:00")})`,
      {
        where: "note <> 'draft' OR id < 0 -- no drafts?",
        incremental: { column: "CHANGED", overlap: "10m" },
        split: { column: "shard", width: 5 },
      },
    );
    const { sink, where } = await LAKES["a folder"]();
    const pipeline = localProject({ source, sinks: [sink] });
    expect(await pipeline.run()).toMatchObject({ rows: 5, ok: 5 });
    expect(await pipeline.run()).toMatchObject({ rows: 0, finished: true });

    await sql(`${inZone}; UPDATE $T SET note = 'again' WHERE id IN (3, 4);
      INSERT INTO $T VALUES (7, 'tie', 1, ${at("12:00:00.000002")}), (8, 'edge', 7, ${at("11:50:00.000002")}),
        (9, 'too late', 1, ${at("11:50:00.000001")}), (10, 'null', NULL, NULL), (11, 'new', 30, ${at("15:00:00")})`);
    expect(await pipeline.run()).toMatchObject({ rows: 6 });
    await sql("DELETE FROM $T WHERE id = 1");
    expect(await pipeline.run()).toMatchObject({ rows: 0 });

    expect(notesOf(await judge("read", where)).join()).toBe(
      "10null,11new,1old,2near,3again,3mark,4again,4null,5future,7tie,8edge",
    );
    expect(pipeline.logs.findLast(({ mark }) => mark)).toMatchObject({
      mark: "2024-03-01 09:15:00.000000",
      from: "2024-03-01 09:05:00.000000",
    });
    expect(warningsOf(pipeline)).toBe("");
  });

  testHere("treats a zero date or -infinity as no value, and never takes an extreme as the mark", async () => {
    const [lax, zero, last] =
      database === POSTGRESQL ? ["", "-infinity", "infinity"] : ["SET sql_mode = '';", "0000-00-00", "9999-12-31"];
    const { source, run: sql } = await createTable(
      database,
      `${lax} CREATE TABLE $T (id int, day date NOT NULL, instant ${instant});
      INSERT INTO $T VALUES (1, '2024-01-01', '2024-01-01'), (2, '${zero}', '${zero}'), (3, '${last}', NULL)`,
    );
    const pipelines = [];
    for (const column of ["day", "instant"])
      pipelines.push(
        localProject({ source: { ...source, incremental: { column } }, sinks: [(await LAKES["a folder"]()).sink] }),
      );
    for (const { run } of pipelines) expect(await run()).toMatchObject({ ok: 3 });
    await sql(`${lax} INSERT INTO $T VALUES (4, '${zero}', '${zero}'), (5, '2024-01-02', '2024-01-02')`);
    for (const { run } of pipelines) expect(await run()).toMatchObject({ rows: 2 });
  });

  // MariaDB gets the same SQL as MySQL.
  if (database === MARIADB) return;
  testHere.each([
    ["bigint", 2, "9007199254740995", "9007199254740993", "9007199254740992"],
    ["decimal(20, 8)", "0.5", "-1.00000001", "-1.50000001", "-1.50000101"],
    ["date", "2d", "'2024-03-01'", "'2024-02-28'", "'2024-02-27'"],
    [local, "0s", "'2024-03-31 01:30:00.999999'", "'2024-03-31 01:30:00.999999'", "'2024-03-31 01:30:00.999998'"],
  ])("goes by a column of type %s, to the last digit", async (type, overlap, mark, within, beyond) => {
    const { source, run: sql } = await createTable(database, `CREATE TABLE $T (id int, version ${type} NOT NULL)`);
    const { run } = localProject({
      source: {
        ...source,
        table: undefined,
        query: `SELECT * FROM ${source.table};`,
        incremental: { column: "version", overlap },
      },
      sinks: [(await LAKES["a folder"]()).sink],
    });
    expect(await run()).toMatchObject({ rows: 0 });
    await sql(`INSERT INTO $T VALUES (1, ${mark})`);
    expect(await run()).toMatchObject({ rows: 1 });
    await sql(`INSERT INTO $T VALUES (2, ${within}), (3, ${within}), (4, ${beyond})`);
    expect(await run()).toMatchObject({ rows: 2 });
  });
});

describe.skipIf(!POSTGRESQL.url || !CLICKHOUSE_URL || NO_PYTHON)("an incremental load", () => {
  test("leaves a row that changes meanwhile to the next load, so that an append has it once", async () => {
    const { run, sql, where, warnings } = await nights(WITH_LEDGER);
    await run({}, { limit: 1 });
    await sql("UPDATE $T SET note = 'B', version = 4 WHERE id = 2; INSERT INTO $T VALUES (4, 'tie', 3)");
    await run();
    expect(warnings()).toContain("2 rows have changed since this load began");
    await run();

    expect(notesOf(await judge("read", where))).toEqual(["1a", "2B", "3c", "4tie"]);
  });

  test("tells equal rows of a table with no key apart, also by columns that are not chosen", async () => {
    const { run, sql, source, where } = await nights(WITH_LEDGER);
    await sql("ALTER TABLE $T DROP CONSTRAINT $T_pkey; INSERT INTO $T VALUES (3, 'c', 3)");
    const notes = { source: { ...source, columns: ["id", "note"], split: { column: "version", width: 1 } } };
    expect(await run(notes)).toMatchObject({ ok: 4 });
    await sql("INSERT INTO $T VALUES (3, 'c', 3), (3, 'c', 9)");
    expect(await run(notes)).toMatchObject({ rows: 2, ok: 2 });

    expect(notesOf(await judge("read", where))).toEqual(["1a", "2b", "3c", "3c", "3c", "3c"]);
  });

  test("reaches further back at once with a longer overlap, unless that would append rows twice", async () => {
    for (const [strategy, rows] of [
      ["merge_upsert", 3],
      ["append", 0],
    ]) {
      const { run, sql, source } = await nights({ strategy });
      await run();
      await sql("INSERT INTO $T VALUES (4, 'late', 1)");
      const longer = { source: { ...source, incremental: { column: "version", overlap: 100 } } };
      expect(await run(longer), strategy).toMatchObject({ rows });
      expect(await run(longer), strategy).toMatchObject({ rows: 0 });
    }
  });

  test("warns of a new column, of rows that it must append again, and of a column that has fallen", async () => {
    const { run, sql, sink, warnings } = await nights();
    const adding = { sinks: [{ ...sink, add_columns: true }] };
    await run();
    await sql("ALTER TABLE $T ADD paid boolean NOT NULL DEFAULT true");
    expect(await run(adding)).toMatchObject({ rows: 0 });
    expect(warnings()).toContain("a column is new or has a new type: paid");

    await sql("ALTER TABLE $T DROP note");
    expect(await run(adding)).toMatchObject({ rows: 1 });
    expect(warnings()).toContain("which rows from version 3 were loaded, so those are appended a second time");

    await sql("TRUNCATE $T; INSERT INTO $T VALUES (1, 1)");
    await run(adding);
    expect(warnings()).toContain("the greatest version is 1, which is below the mark 3");
  });

  test("keeps the digests of many ties beside the table, and refuses to append over a million", async () => {
    const { run, sql, source } = await nights();
    await sql("INSERT INTO $T SELECT n, 'tie', 3 FROM generate_series(4, 1000) n");
    expect(await run()).toMatchObject({ rows: 1000 });
    for (const id of [1001, 1002]) {
      await sql(`INSERT INTO $T VALUES (${id}, 'tie', 3)`);
      expect(await run()).toMatchObject({ rows: 1 });
    }

    const query = "SELECT generate_series(0, 1000000) AS id, 1 AS version";
    await expect(run({ name: "ties", source: { ...source, table: undefined, query } })).rejects.toThrow(
      /^1000001 rows have no version, or one within the overlap.* Use merge_upsert/,
    );
  });

  test("names what is wrong with its settings", async () => {
    const { run, source, sink } = await nights();
    const ranges = { brokers: "127.0.0.1:1", topic: "ranges" };
    for (const [changes, message] of [
      [{ incremental: { column: "verson" } }, 'no column "verson". Did you mean "version"?'],
      [{ incremental: { column: "note" } }, '"note" cannot be incremental.column'],
      [{ incremental: { column: "version", overlap: "10m" } }, "incremental.overlap must be a value like 1000"],
      [{ incremental: { column: "version", overlap: -1 } }, "incremental.overlap must be"],
      [{ split: { column: "id" }, ranges }, "cannot be shared by workers"],
    ])
      await expect(run({ source: { ...source, ...changes } })).rejects.toThrow(message);
    await expect(run({ sinks: [{ ...sink, strategy: "insert_overwrite" }] })).rejects.toThrow(
      'has insert_overwrite, which would delete every row that "incremental" does not read',
    );
  });
});
