import { spawnSync } from "node:child_process";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { mysqlObstacle, mysqlProgram, mysqlServer } from "../../../../scripts/services/databases/mysql.js";
import { NO_OPENSSL } from "../../../support/certificates.js";
import { cuttingProxy, MYSQL, runOnMysql } from "../../../support/databases.js";
import { until } from "../../../support/wait.js";
import {
  clientOutcome,
  loginOutcome,
  PASSWORD,
  poolOf,
  testCertificates,
  urlWith,
  useOwnServer,
} from "./own-server.js";

const TLS_VERSION = "SHOW SESSION STATUS LIKE 'Ssl_version'";

describe.skipIf(mysqlObstacle() || NO_OPENSSL)("a MySQL of its own", () => {
  const own = useOwnServer((dir) => mysqlServer(dir));
  const run = (sql) => runOnMysql(own.url, sql);
  let client = "";

  function serve(name) {
    const { cert, key } = own.certificates[name] ?? {};
    const files = cert ? `ssl_cert = '${cert}', GLOBAL ssl_key = '${key}'` : "ssl_cert = NULL, GLOBAL ssl_key = NULL";
    const ca = cert ? `'${own.ca}'` : "NULL";
    return run(`SET GLOBAL ${files}, GLOBAL ssl_ca = ${ca}; ALTER INSTANCE RELOAD TLS NO ROLLBACK ON ERROR`);
  }

  /** The client gets each setting as an option of the same name. `before` runs before each of the two logins. */
  async function compareWithMysql(settings, user = undefined, before = async () => {}) {
    const url = urlWith(own.url, settings, user);
    const { hostname: host, port, username, password, searchParams } = new URL(url);
    const options = Object.entries({ host, port, user: username, password, ...Object.fromEntries(searchParams) });
    const args = ["--no-defaults", ...options.map(([key, value]) => `--${key}=${value}`), "-Ne", TLS_VERSION];
    await before();
    const judged = spawnSync(client, args, { env: { PATH: process.env.PATH, HOME: own.dir }, encoding: "utf8" });
    await before();
    const outcome = await loginOutcome(url, TLS_VERSION);
    expect(outcome, `${url}\n${judged.stderr}`).toBe(clientOutcome(judged));
    return outcome;
  }

  /** A new password empties the user's entry in the server's cache. */
  const emptyCache = () => run(`ALTER USER cold IDENTIFIED BY '${PASSWORD}'`);

  beforeAll(async () => {
    client = mysqlProgram("mysql");
    const by = `IDENTIFIED BY '${PASSWORD}'`;
    await run(`CREATE USER cold ${by}; CREATE USER tls_only ${by} REQUIRE SSL; CREATE USER certified ${by} REQUIRE X509;
      GRANT SELECT ON rowcall.* TO cold, tls_only, certified`);
  });

  test.each([
    ["right", "TLS"],
    ["common name only", "refused"],
    ["wrong CA", "refused"],
    ["wrong name", "refused"],
    ["none", "refused"],
  ])("each mode accepts what mysql accepts, where the certificate is: %s", async (name, verified) => {
    await serve(name);
    const outcomes = [];
    for (const mode of ["", "DISABLED", "PREFERRED", "REQUIRED", "VERIFY_CA", "VERIFY_IDENTITY"])
      for (const ca of ["", own.ca]) outcomes.push(await compareWithMysql({ "ssl-mode": mode, "ssl-ca": ca }));
    expect([outcomes[0], outcomes.at(-1)]).toEqual([name === "none" ? "plain" : "TLS", verified]);
  });

  test("with no TLS, a cold cache needs allowPublicKeyRetrieval, and the error says so", async () => {
    await serve("none");
    await emptyCache();
    const url = urlWith(own.url, {}, "cold");
    await expect(poolOf(url).ask("SELECT 1")).rejects.toThrow(/: this user's password.*"allowPublicKeyRetrieval=true"/);
    expect(await loginOutcome(`${url}?allowPublicKeyRetrieval=true`, TLS_VERSION)).toBe("plain");
  });

  test("with no TLS, only the first login is broken off", async () => {
    await serve("none");
    let logins = 0;
    const { ask, database } = poolOf(
      await cuttingProxy(
        own.url,
        () => false,
        () => logins++,
      ),
    );
    for (let nth = 0; nth < 3; nth++) await ask("SELECT 1").then(() => database.close());
    expect(logins).toBe(4);
  });

  describe("with the right certificate", () => {
    beforeAll(() => serve("right"));
    testCertificates(own, run, ["?sslMode=REQUIRED", "?sslMode=VERIFY_IDENTITY"]);

    test("a user whose password is not in the cache logs in as with mysql", async () => {
      const outcomes = [];
      for (const settings of [{}, { "ssl-mode": "DISABLED" }, { "ssl-mode": "DISABLED", "get-server-public-key": "1" }])
        outcomes.push(await compareWithMysql(settings, "cold", emptyCache));
      expect(outcomes).toEqual(["TLS", "refused", "plain"]);
    });

    test("a user who needs TLS or a client certificate logs in as with mysql", async () => {
      const outcomes = [
        await compareWithMysql({}, "tls_only"),
        await compareWithMysql({ "ssl-mode": "DISABLED" }, "tls_only"),
      ];
      for (const { cert, key } of [own.clients.right, own.clients.foreign, {}])
        outcomes.push(await compareWithMysql({ "ssl-cert": cert, "ssl-key": key }, "certified"));
      expect(outcomes).toEqual(["TLS", "refused", "TLS", "refused", "refused"]);
    });

    test("a handshake that is cut is an outage", async () => {
      let chunks = 0;
      const url = await cuttingProxy(`${own.url}?ssl-mode=REQUIRED`, () => ++chunks > 1);
      await expect(poolOf(url).ask("SELECT 1")).rejects.toMatchObject({ name: "OutageError" });
    });

    test("server-wide settings hide no row", async () => {
      await run(`CREATE TABLE few (id int); INSERT INTO few VALUES (1), (2);
        SET GLOBAL sql_select_limit = 1, GLOBAL autocommit = 0`);
      onTestFinished(() => run("SET GLOBAL sql_select_limit = DEFAULT, GLOBAL autocommit = 1"));
      const { rows } = poolOf(own.url);
      expect(await rows("SELECT id FROM few")).toHaveLength(2);
      await run("INSERT INTO few VALUES (3); COMMIT");
      expect(await rows("SELECT id FROM few")).toHaveLength(3);
    });

    test("a connection that the server ends while it is idle is an outage", async () => {
      const [{ ask }, watcher] = [poolOf(own.url), poolOf(own.url)];
      const id = await ask("SELECT CONNECTION_ID()");
      await run(`KILL ${id}`);
      await until(async () => Number(await watcher.ask(countOf(id))) === 0);
      await expect(ask("SELECT 1")).rejects.toMatchObject({ name: "OutageError" });
      expect(await ask("SELECT 'again'")).toBe("again");
    });

    test("a query that is given up while it is paused ends in the server", async () => {
      const [{ ask, database }, watcher] = [poolOf(own.url), poolOf(own.url)];
      const id = await ask("SELECT CONNECTION_ID()");
      const sql = `SELECT REPEAT('x', 1000) FROM ${MYSQL.numbers(200_000)}`;
      const batches = database.batches({ sql, values: [] }, new AbortController().signal);
      await batches.next();
      await watcher.ask("SELECT 1");
      await batches.return();
      await until(async () => Number(await watcher.ask(countOf(id))) === 0);
    });
  });
});

function countOf(id) {
  return `SELECT COUNT(*) FROM information_schema.processlist WHERE id = ${id}`;
}

test.skipIf(!process.env.MYSQL_CA)("the stack's MySQL has a certificate from MYSQL_CA", async () => {
  expect(await poolOf(MYSQL.url, { ca: process.env.MYSQL_CA }).ask(TLS_VERSION)).toMatch("TLS");
});
