import { describe, expect, test } from "vitest";
import { mysqlTls } from "../../../scripts/services/databases/with-tls.js";
import { mariadbObstacle, mariadbServer } from "../../../scripts/services/mariadb.js";
import { startApi } from "../../support/api.js";
import { NO_OPENSSL } from "../../support/certificates.js";
import { CLICKHOUSE_URL } from "../../support/clickhouse.js";
import {
  createTable,
  cuttingProxy,
  idsTable,
  MARIADB,
  MYSQL,
  POSTGRESQL,
  runOnMysql,
} from "../../support/databases.js";
import { byId, LAKES, useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { localProject } from "../../support/run.js";
import { range } from "../../support/wait.js";
import { testCertificates, useOwnServer } from "./connection/own-server.js";

const judge = useJudge();
const clickhouse = { type: "clickhouse", url: CLICKHOUSE_URL };
const idsIn = async (where) => byId(await judge("read", where)).map(({ id }) => Number(id));

const CREATE_MYSQL_USER = "CREATE USER $T IDENTIFIED BY 'reader-password'";

describe.skipIf(!MYSQL.url)("MySQL", () => testHiddenKey(() => MYSQL, CREATE_MYSQL_USER));

describe.skipIf(mariadbObstacle() || NO_OPENSSL)("MariaDB with TLS", () => {
  const own = useOwnServer((dir, { right }) => mariadbServer(dir, mysqlTls(right)));
  const run = (sql) => runOnMysql(own.url, sql);
  testCertificates(own, run, ["?sslMode=REQUIRED", "?sslMode=VERIFY_IDENTITY"]);
  testHiddenKey(() => ({ ...MARIADB, url: own.url, run }), CREATE_MYSQL_USER);

  test.skipIf(NO_PYTHON).each([
    ["a unique index in its place", "(id int NOT NULL, UNIQUE (id))"],
    ["system versioning", "(id int PRIMARY KEY) WITH SYSTEM VERSIONING"],
  ])("merges by the key of a table with %s", async (_, definition) => {
    const sql = `CREATE TABLE $T ${definition}; INSERT INTO $T VALUES (0), (1)`;
    const [{ source }, { sink, where }] = [await createTable({ url: own.url, run }, sql), await LAKES["a folder"]()];
    await localProject({ source, sinks: [{ ...sink, strategy: "merge_upsert" }] }).run();
    expect(await idsIn(where)).toEqual([0, 1]);
  });
});

function testHiddenKey(database, createUser) {
  const tableWithGrant = async (granted) => {
    const { source } = await createTable(
      database(),
      `CREATE TABLE $T (shop int, line int, id int, cost int, PRIMARY KEY (shop, line));
      INSERT INTO $T VALUES (1, 1, 0, 5), (1, 2, 1, 5), (1, 3, 2, 5); ${createUser}; GRANT SELECT (${granted}) ON $T TO $T`,
    );
    return { ...source, columns: ["shop", "id"], username: source.table, password: "reader-password" };
  };

  describe.skipIf(NO_PYTHON || !CLICKHOUSE_URL)("a grant that hides part of the primary key", () => {
    test("stops a merge before the table is made, until the sink names a key", async () => {
      const [source, { sink, where }] = [await tableWithGrant("shop, id"), await LAKES["a folder"]()];
      const { run } = localProject({ source });
      await expect(run({ sinks: [{ ...sink, strategy: "merge_upsert" }] })).rejects.toThrow(
        /cannot read the whole primary key.*Grant SELECT.*"key"/,
      );
      await expect(judge("read", where)).rejects.toThrow();
      await run({ sinks: [{ ...sink, strategy: "merge_upsert", key: "id" }] });
      expect(await idsIn(where)).toEqual(range(3));
    });

    test("leaves each row its own request_id", async () => {
      const [source, api] = [await tableWithGrant("shop, id"), await startApi()];
      const { run, logs } = localProject({ source, request: { url: `${api.url}/{id}` }, sinks: [clickhouse] });
      expect(await run()).toMatchObject({ ok: 3, skipped: 0 });
      expect(new Set(api.calls.map(({ key }) => key)).size).toBe(3);
      expect(logs.filter(({ level }) => level === "warn")).toMatchObject([
        { message: expect.stringContaining("whole primary key") },
      ]);
    });

    test("is told from one that hides only other columns", async () => {
      const [source, { sink, where }] = [await tableWithGrant("shop, line, id"), await LAKES["a folder"]()];
      const columns = ["shop", "line", "id"];
      await localProject({ source: { ...source, columns }, sinks: [{ ...sink, strategy: "merge_upsert" }] }).run();
      expect(await idsIn(where)).toEqual(range(3));
    });
  });
}

describe.skipIf(!POSTGRESQL.url || NO_PYTHON)("PostgreSQL", () => {
  const createUser = "CREATE USER $T PASSWORD 'reader-password'";
  testHiddenKey(() => POSTGRESQL, createUser);

  test("that drops a connection during the login counts as away", async () => {
    const { source } = await idsTable(POSTGRESQL, 1);
    const url = await cuttingProxy(source.url, () => true);
    await expect(localProject({ source: { ...source, url }, sinks: [clickhouse] }).run()).rejects.toThrow(
      /^cannot reach PostgreSQL/,
    );
  });

  test.each([
    ["a table", ""],
    ["a view's table", "_view"],
  ])("row-level security on %s stops an overwrite, and no other strategy", async (_, suffix) => {
    const [table, { sink, where }] = [await idsTable(POSTGRESQL, 5), await LAKES["a folder"]()];
    await table.run(`${createUser}; CREATE VIEW $T_view AS SELECT * FROM $T; ALTER VIEW $T_view OWNER TO $T;
      GRANT SELECT ON $T TO $T`);
    const name = table.source.table;
    const source = { ...table.source, table: name + suffix, username: name, password: "reader-password" };
    const { run } = localProject({ source, sinks: [{ ...sink, strategy: "insert_overwrite" }] });
    await run();
    await table.run("ALTER TABLE $T ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON $T USING (id < 2)");

    await expect(run()).rejects.toThrow(/row-level security.*"allow_hidden_rows: true"/);
    expect(await idsIn(where)).toEqual(range(5));
    expect(await run({ sinks: [{ ...sink, strategy: "merge_upsert", key: "id" }] })).toMatchObject({ ok: 2 });
    await run({ source: { ...source, allow_hidden_rows: true } });
    expect(await idsIn(where)).toEqual(range(2));
  });
});
