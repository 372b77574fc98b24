import { hash } from "node:crypto";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { requestId } from "../../../src/rows/identify.js";
import { LoadJournal } from "../../../src/sources/database/journal.js";
import { keysAreStable, repeated, startApi } from "../../support/api.js";
import { CLICKHOUSE_URL, query } from "../../support/clickhouse.js";
import { createTable, cuttingProxy, idsTable, MARIADB, MYSQL, POSTGRESQL } from "../../support/databases.js";
import { BROKERS, NO_SERVERS } from "../../support/kafka.js";
import { byId, LAKES, useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { project, tempDir, uniqueName } from "../../support/project.js";
import { localProject } from "../../support/run.js";
import { rowsIn } from "../../support/s3.js";
import { forever, range, until } from "../../support/wait.js";

const judge = useJudge();
const clickhouse = { type: "clickhouse", url: CLICKHOUSE_URL };
const idsIn = async (where) => byId(await judge("read", where)).map(({ id }) => Number(id));

const TYPES = {
  PostgreSQL: {
    local: "timestamp",
    instant: "timestamptz",
    sql: `CREATE TABLE $T (id bigint PRIMARY KEY, "Odd ""name""" text, url text, money numeric(38, 10), free numeric, ratio real, day date,
        local timestamp, instant timestamptz, bytes bytea, flag boolean, guid uuid, clock time, list int[], doc jsonb);
      INSERT INTO $T VALUES (9007199254740993, 'é𝄞''', 'u', -1234567890123456789012345678.0123456789, 1e-30, 1.1, '0001-01-01',
        '9999-12-31 23:59:59.999999', '2024-02-29 23:59:59.000001+05:45', '\\x00ff', true, '6F9619FF-8B86-D011-B42D-00C04FC964FF', '23:59:59.5', '{1,2}', '{"a": 1}');
      INSERT INTO $T (id) VALUES (-9223372036854775808); INSERT INTO $T (id, day) VALUES (3, 'infinity')`,
    own: { free: "0.000000000000000000000000000001", day: "0001-01-01", list: "[1,2]", doc: '{"a": 1}' },
  },
  MariaDB: {
    local: "datetime(6)",
    instant: "timestamp(6) NULL",
    sql: `SET time_zone = '+05:45', sql_mode = ''; CREATE TABLE $T (id bigint PRIMARY KEY, \`Odd "name"\` text, url text, money decimal(38, 10), free bigint unsigned,
        ratio float, day date, local datetime(6), instant timestamp(6) NULL, bytes blob, flag bit(1), guid uuid, clock time(1), doc json);
      INSERT INTO $T VALUES (9007199254740993, 'é𝄞''', 'u', -1234567890123456789012345678.0123456789, 18446744073709551615, 1.1, '1000-01-01',
        '9999-12-31 23:59:59.999999', '2024-02-29 23:59:59.000001', x'00ff', 1, '6f9619ff-8b86-1011-b42d-00c04fc964ff', '-23:59:59.5', '{"a": 1}');
      INSERT INTO $T (id) VALUES (-9223372036854775808); INSERT INTO $T (id, day) VALUES (3, '0000-00-00')`,
    own: { free: "18446744073709551615", day: "1000-01-01", clock: "-23:59:59.5", doc: '{"a": 1}' },
  },
};

// MySQL has no type for a UUID.
TYPES.MySQL = { ...TYPES.MariaDB, sql: TYPES.MariaDB.sql.replace("guid uuid", "guid char(36)") };

describe.each([POSTGRESQL, MYSQL, MARIADB])("$name", (database) => {
  const testHere = test.skipIf(!database.url || NO_SERVERS || NO_PYTHON);
  const types = TYPES[database.name];

  testHere("is copied to Iceberg with every value exact, and null for one that has no counterpart", async () => {
    const [{ source }, { sink, where }] = [await createTable(database, types.sql), await LAKES["a folder"]()];
    const { run } = localProject({ source: { ...source, url: `jdbc:${source.url}` }, sinks: [sink] });

    expect(await run()).toMatchObject({ ok: 3, failed: 0 });
    const [empty, extreme, full] = byId(await judge("read", where));
    expect(Object.values(empty).filter((value) => value !== null)).toEqual(["-9223372036854775808"]);
    expect(extreme).toMatchObject({ id: 3, day: null });
    expect(full).toMatchObject({
      ...{
        id: "9007199254740993",
        'Odd "name"': "é𝄞'",
        url: "u",
        money: "-1234567890123456789012345678.0123456789",
        ratio: Math.fround(1.1),
      },
      ...{
        local: "9999-12-31T23:59:59.999999",
        instant: "2024-02-29T18:14:59.000001+00:00",
        bytes: "00ff",
        flag: true,
        ...types.own,
      },
    });
    expect(full.guid).toMatch(/^6f9619ff-8b86-.011-b42d-00c04fc964ff$/);
  });

  testHere(
    "is split on each kind of column with every row inside the bounds read once, and nulls on request",
    async () => {
      const later = (unit) => (database === POSTGRESQL ? `n * interval '1 ${unit}'` : `INTERVAL n ${unit}`);
      const { source } = await createTable(
        database,
        `${database === POSTGRESQL ? "SET TimeZone = 'UTC'" : "SET time_zone = '+00:00'"};
      CREATE TABLE $T (id int, big bigint, price decimal(20, 8), day date, local ${types.local}, instant ${types.instant});
      INSERT INTO $T SELECT n, 9007199254740900 + n, n * 0.00000025 - 0.00001, DATE '2024-01-01' + ${later("day")},
        TIMESTAMP '2024-01-01 00:00:00' + ${later("microsecond")}, TIMESTAMP '2024-03-30 00:00:00' + ${later("hour")} FROM ${database.numbers(200)};
      INSERT INTO $T (id) VALUES (200), (201)`,
      );
      const { sink, where } = await LAKES["a folder"]();
      const { run, logs } = localProject({ sinks: [{ ...sink, strategy: "insert_overwrite" }] });
      for (const [split, ids] of [
        [
          { column: "big", lower: "9007199254740910", upper: "9007199254740993", width: 30, partitions: 2 },
          range(84, 10),
        ],
        [{ column: "PRICE", width: "0.000013", partitions: 3, nulls: true }, range(202)],
        [{ column: "day", upper: "2024-02-29", width: "25d" }, range(60)],
        [{ column: "local", lower: "2024-01-01 00:00:00.000007", width: 0.00005, partitions: 2 }, range(193, 7)],
        [{ column: "instant", lower: "2024-03-30T03:00+02:00", upper: "2024-04-01", width: "20h" }, range(48, 1)],
      ]) {
        await run({ source: { ...source, columns: ["id"], split } });
        expect(await idsIn(where), split.column).toEqual(ids);
      }
      expect(logs.filter(({ message }) => /^2 rows have no \w+, and are not read/.test(message))).toHaveLength(4);
      expect(logs.filter(({ message }) => message === "a new load").map(({ ranges }) => ranges)).toEqual([
        6, 13, 3, 8, 3,
      ]);
    },
  );

  testHere("is read again where its connection is cut, with no row lost or doubled", async () => {
    const [{ source }, { sink, where }] = [await idsTable(database, 30_000), await LAKES["a folder"]()];
    let cuts = 0;
    const url = await cuttingProxy(source.url, (bytes) => bytes > 300_000 && cuts++ === 0);
    const { run, logs } = localProject({ source: { ...source, url }, sinks: [sink] });

    expect(await run()).toMatchObject({ rows: 30_000, ok: 30_000 });
    expect(logs.some(({ message }) => message.startsWith("partition 0 failed"))).toBe(true);
    expect(await idsIn(where)).toEqual(range(30_000));
  });

  testHere("gives a query's columns the types that they have in a table", async () => {
    const { source } = await createTable(database, types.sql);
    const copies = [];
    for (const changes of [{}, { table: undefined, query: `SELECT * FROM ${source.table} -- all;` }]) {
      const { sink, where } = await LAKES["a folder"]();
      await localProject({ source: { ...source, ...changes }, sinks: [sink] }).run();
      copies.push(byId(await judge("read", where)));
    }
    expect(copies[0].length).toBeGreaterThan(1);
    expect(copies[1]).toEqual(copies[0]);
  });

  testHere("reads the rows of a join or a condition, and names the key whose SQL is wrong", async () => {
    const [{ source }, { sink, where }] = [await idsTable(database, 6), await LAKES["a folder"]()];
    const { run } = localProject({ sinks: [{ ...sink, strategy: "insert_overwrite" }] });
    const read = (changes) => run({ source: { ...source, split: { column: "id", width: 2 }, ...changes } });
    const joined = (what) => ({
      table: undefined,
      query: `WITH b AS (SELECT id FROM ${source.table}) SELECT ${what} FROM ${source.table} a JOIN b ON b.id = a.id + 3`,
    });
    await read({ where: "id = 1 OR note = 'row 4' OR note = '?$1'" });
    expect(await idsIn(where)).toEqual([1, 4]);
    await read(joined("b.id, a.note"));
    expect(await idsIn(where)).toEqual([3, 4, 5]);

    for (const [changes, message] of [
      [{ where: "nite = 1" }, /refuses source.where: .*nite/],
      [joined("nite"), /refuses source.query: .*nite/],
      [joined("a.id, b.id"), /two columns named "id"|Duplicate column name 'id'/],
      [joined("a.note"), /the query has no column "id"/],
      [{ query: "SELECT 1" }, /takes the place of "table"/],
      [{ table: undefined }, /is required/],
      [{ ...joined("a.id"), where: "id = 1" }, /Put the condition into the query/],
    ])
      await expect(read(changes)).rejects.toMatchObject({
        name: "UsageError",
        message: expect.stringMatching(message),
      });
  });

  testHere("names what is wrong, and no password", async () => {
    const { source } = await idsTable(database, 1);
    const { run } = localProject({ sinks: [clickhouse] });
    await expect(run({ source: { ...source, table: "x'; DROP TABLE y; --" } })).rejects.toThrow("has no table");
    await expect(run({ source: { ...source, columns: ["nite"] } })).rejects.toThrow(
      'no column "nite". Did you mean "note"?',
    );
    await expect(run({ source: { ...source, split: { column: "note" } } })).rejects.toThrow('"note" cannot split');
    await expect(run({ source: { ...source, split: { column: "id", lower: "1 OR 1" } } })).rejects.toThrow(
      "split.lower must be",
    );
    await expect(run({ source: { ...source, password: "not-the-one" } })).rejects.toThrow(
      /^cannot use (?!.*not-the-one).*(password|denied)/,
    );
  });
});

describe.skipIf(!POSTGRESQL.url || NO_SERVERS || NO_PYTHON)("a load", () => {
  test("with calls resumes after a kill though the table has changed, and the next run is a new load", async () => {
    const { source, run } = await idsTable(POSTGRESQL, 600, { split: { column: "id", width: 200, partitions: 2 } });
    let isHanging = true;
    const api = await startApi(({ id }) => (isHanging && id % 200 === 50 ? forever : undefined));
    const lake = await LAKES["a folder"]();
    const sinks = [clickhouse, { type: "s3", path: "objects" }, { ...lake.sink, strategy: "insert_overwrite" }];
    const pipeline = project({ source, request: { url: `${api.url}/{id}` }, checkpoint: { interval: "20ms" }, sinks });
    const killed = pipeline.worker();
    await until(() => killed.storedRows() === 597);
    await killed.kill();
    isHanging = false;
    // Each of these moves rows to other places in their range.
    await run("UPDATE $T SET note = 'changed' WHERE id IN (3, 50); INSERT INTO $T VALUES (-1, 'new')");

    expect((await pipeline.run()).summary).toMatchObject({ ok: 4, finished: true });
    expect(repeated(api).sort()).toEqual(["250", "450", "50"]);
    expect(keysAreStable(api)).toBe(true);
    expect(await idsIn(lake.where)).toEqual(range(601, -1));
    expect(byId(await rowsIn(`${pipeline.dir}/objects`)).map(({ id }) => id)).toEqual(range(601, -1));

    expect((await pipeline.run()).summary).toMatchObject({ ok: 601, skipped: 0 });
    expect(await query(`SELECT toInt32(count()) AS rows FROM ${pipeline.name}`)).toEqual([{ rows: 1202 }]);
    expect(await judge("history", lake.where)).toEqual({ rows: [601, 601], branches: ["main"] });
  });

  test("counts each row once after a reconnect, where a ledger has kept the first rows", async () => {
    const { source } = await idsTable(POSTGRESQL, 15_000);
    let cuts = 0;
    const url = await cuttingProxy(source.url, (bytes) => bytes > 300_000 && cuts++ === 0);
    const { run, logs } = localProject({ source: { ...source, url }, where: "row.id % 5 > 0", sinks: [clickhouse] });

    expect(await run()).toMatchObject({ rows: 15_000, ok: 12_000, filtered: 3000, skipped: 0 });
    expect(logs.some(({ message }) => message.startsWith("partition 0 failed"))).toBe(true);
  });

  test("calls equal rows of a table with no key once each, and one with a name runs once", async () => {
    const { source } = await createTable(
      POSTGRESQL,
      "CREATE TABLE $T AS SELECT n % 3 AS id FROM generate_series(1, 9) AS n",
    );
    const api = await startApi();
    const { run } = localProject({ source, request: { url: `${api.url}/{id}` }, sinks: [clickhouse] });

    expect(await run({}, { load: "monday" })).toMatchObject({ ok: 9 });
    expect(await run({}, { load: "monday" })).toMatchObject({ rows: 0, finished: true });
    expect(await run({}, { load: "tuesday" })).toMatchObject({ ok: 9 });
    expect(new Set(api.calls.map(({ key }) => key)).size).toBe(18);
  });

  test("tells equal rows of two ranges apart, and resumes an earlier release's load with that release's ids", async () => {
    const sql = "CREATE TABLE $T AS SELECT n, n % 2 AS id FROM generate_series(0, 3) AS n";
    const { source } = await createTable(POSTGRESQL, sql);
    const api = await startApi();
    const { run, dir, name } = localProject({
      source: { ...source, columns: ["id"], split: { column: "n", lower: 0, upper: 3, width: 2, partitions: 1 } },
      request: { url: `${api.url}/{id}` },
      sinks: [clickhouse],
    });
    expect(await run({}, { load: "monday" })).toMatchObject({ ok: 4 });

    const [file] = readdirSync(dir, { recursive: true }).filter((one) => /load/.test(one));
    const { idsHoldSplit, ...plan } = JSON.parse(readFileSync(join(dir, file), "utf8").split("\n")[0]);
    writeFileSync(join(dir, file), `${JSON.stringify({ ...plan, name: "old", startedAt: plan.startedAt + 1 })}\n`);
    await run();

    const idOf = (id) => requestId(`${name}\nload\nold\n${hash("sha256", `{"id":${id}}`, "base64")} 1`);
    expect(new Set(api.calls.slice(4).map(({ key }) => key))).toEqual(new Set([idOf(0), idOf(1)]));
  });

  test("to Iceberg shows nothing until it is whole, and resumes after kills, even without its data folder", async () => {
    const split = { column: "id", width: 4000, partitions: 2 };
    const [{ source }, { sink, where }] = [await idsTable(POSTGRESQL, 60_000, { split }), await LAKES["a folder"]()];
    const pipeline = project({ source, sinks: [sink] });
    for (let kills = 0; kills < 2; kills++) {
      const killed = pipeline.worker("--load", "monday");
      await until(() => killed.storedRows() >= 18_000, 1);
      await killed.kill();
      expect(await idsIn(where)).toEqual([]);
    }
    const { summary } = await project(pipeline.config).run("--load", "monday");

    expect(summary.ok).toBeLessThan(60_000);
    expect(await idsIn(where)).toEqual(range(60_000));
    expect((await project(pipeline.config).run("--load", "monday")).summary).toMatchObject({ rows: 0, finished: true });
    expect(await judge("history", where)).toEqual({ rows: [60_000], branches: ["main"] });
  });

  test.each([
    ["its data folder", ({ dir }) => join(dir, ".rowcall")],
    ["its Iceberg table", (_, where) => where],
  ])("with calls has each row once in Iceberg, after losing %s midway", async (_, lost) => {
    const { source } = await idsTable(POSTGRESQL, 300, { split: { column: "id", width: 100 } });
    let isHanging = true;
    const api = await startApi(({ id }) => (isHanging && id === "150" ? forever : undefined));
    const { sink, where } = await LAKES["a folder"]();
    const sinks = [{ ...sink, interval: "10ms" }];
    const pipeline = project({ source, request: { url: `${api.url}/{id}` }, checkpoint: { interval: "20ms" }, sinks });
    const killed = pipeline.worker("--load", "monday");
    const copied = () => killed.logs().reduce((sum, { msg, rows }) => sum + (msg === "batch copied" ? rows : 0), 0);
    const journal = join(pipeline.dir, ".rowcall/v1", `${pipeline.name}+load`);
    await until(() => copied() === 299 && new LoadJournal(journal).done.size === 2);
    await killed.kill();
    isHanging = false;
    rmSync(lost(pipeline, where), { recursive: true });
    await pipeline.run("--load", "monday");

    expect(await idsIn(where)).toEqual(range(300));
  });

  test.each([
    ["append", ["0 row 0 true", "0 row 0 true", "1 new true", "1 row 1 true"]],
    ["merge_upsert", ["0 row 0 true", "1 new true"]],
  ])("under %s, a replay replaces its failures, and no later load's row", async (strategy, expected) => {
    const { source, run } = await idsTable(POSTGRESQL, 2);
    const api = await startApi(({ id, nth }) => (nth === 1 + Number(id === "0") ? { status: 404 } : undefined));
    const { sink, where } = await LAKES["a folder"]();
    const pipeline = project({
      source,
      request: { url: `${api.url}/{id}` },
      sinks: [clickhouse, { ...sink, strategy }],
    });
    await pipeline.run();
    await run("UPDATE $T SET note = 'new' WHERE id = 1");
    await pipeline.run();

    expect((await pipeline.cli("replay", "--failed", "--json")).summary).toMatchObject({ ok: 2 });
    expect((await judge("read", where)).map(({ id, note, ok }) => `${id} ${note} ${ok}`).sort()).toEqual(expected);
  });

  test("is not marked as finished by an earlier one that still runs", () => {
    const path = join(tempDir(), "load");
    const [monday, tuesday] = [new LoadJournal(path), new LoadJournal(path)];
    monday.begin({ name: "monday", startedAt: 1 });
    tuesday.begin({ name: "tuesday", startedAt: 2 });
    monday.note(0);
    tuesday.note(1);
    monday.finish();
    expect(new LoadJournal(path)).toMatchObject({ load: { name: "tuesday" }, done: new Set([1]), isFinished: false });
  });

  test("reads the table that the URL's search path leads to", async () => {
    const { source, run } = await idsTable(POSTGRESQL, 1);
    await run("CREATE SCHEMA $T; CREATE TABLE $T.$T AS SELECT generate_series(1, 3) AS id");
    for (const setting of [`options=-csearch_path%3D${source.table}`, `currentSchema=${source.table},public`]) {
      const { run: copy } = localProject({
        source: { ...source, url: `${source.url}?${setting}` },
        sinks: [clickhouse],
      });
      expect(await copy()).toMatchObject({ ok: 3 });
    }
  });

  test("is shared through a topic, and goes on when a worker dies", async () => {
    const ranges = { brokers: BROKERS, topic: uniqueName(), session_timeout: "6s" };
    const split = { column: "id", width: 2000, partitions: 2 };
    const [{ source }, { sink, where }] = [
      await idsTable(POSTGRESQL, 40_000, { split, ranges }),
      await LAKES["a folder"](),
    ];
    const pipeline = project({ source, sinks: [sink] });
    expect(JSON.parse((await pipeline.cli("split", "--load", "monday")).stdout)).toMatchObject({
      load: "monday",
      ranges: 40,
    });
    expect((await pipeline.run("--load", "tuesday")).stderr).toContain("rowcall split --load tuesday");
    const killed = project(pipeline.config).worker();
    await until(() => killed.storedRows() >= 6000, 1);
    await killed.kill();
    const outcomes = await Promise.all([project(pipeline.config).run(), project(pipeline.config).run()]);

    expect(
      outcomes.map(({ code }) => code),
      outcomes[0].stderr + outcomes[1].stderr,
    ).toEqual([0, 0]);
    expect(await idsIn(where)).toEqual(range(40_000));
    expect((await judge("history", where)).rows).toEqual([40_000]);
  });
});
