import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import pg from "pg";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import {
  postgresqlObstacle,
  postgresqlProgram,
  postgresqlServer,
  postgresqlTls,
} from "../../../../scripts/services/postgresql.js";
import { runOrThrow } from "../../../../scripts/services/server.js";
import { NO_OPENSSL } from "../../../support/certificates.js";
import { cuttingProxy, POSTGRESQL } from "../../../support/databases.js";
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

const TLS_VERSION = "SELECT version FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
const RULES = `host all rowcall 127.0.0.1/32 trust
hostssl all tls_only 127.0.0.1/32 scram-sha-256
hostnossl all plain_only 127.0.0.1/32 scram-sha-256
hostssl all certified 127.0.0.1/32 scram-sha-256 clientcert=verify-full
`;

describe.skipIf(postgresqlObstacle() || NO_OPENSSL)("a PostgreSQL of its own", () => {
  const own = useOwnServer((dir) => postgresqlServer(dir));

  async function run(...statements) {
    const client = new pg.Client(own.url);
    await client.connect();
    let result = null;
    for (const sql of statements) result = await client.query(sql);
    await client.end();
    return result.rows[0];
  }

  async function serve(name) {
    const files = own.certificates[name];
    const settings = files ? [...postgresqlTls(files), `ssl_ca_file=${own.ca}`] : ["ssl=off", "ssl_cert_file=none"];
    const changes = settings.map((setting) => `ALTER SYSTEM SET ${setting.replace("=", " = '")}'`);
    await run(...changes, "SELECT pg_reload_conf()");
    await until(async () => (await run("SHOW ssl_cert_file")).ssl_cert_file === (files?.cert ?? "none"));
  }

  async function compareWithPsql(url) {
    const env = { PATH: process.env.PATH, HOME: own.dir };
    const judged = spawnSync(postgresqlProgram("psql"), ["-XAtw", "-c", TLS_VERSION, url], { env, encoding: "utf8" });
    const outcome = await loginOutcome(url, TLS_VERSION);
    expect(outcome, `${url}\n${judged.stderr}`).toBe(clientOutcome(judged));
    return outcome;
  }

  beforeAll(async () => {
    await run(...["tls_only", "plain_only", "certified"].map((name) => `CREATE USER ${name} PASSWORD '${PASSWORD}'`));
    writeFileSync(join(own.dir, "server/data/pg_hba.conf"), RULES);
  });

  test.each([
    ["right", "TLS"],
    ["common name only", "TLS"],
    ["wrong CA", "refused"],
    ["wrong name", "refused"],
    ["none", "refused"],
  ])("each mode accepts what psql accepts, where the certificate is: %s", async (name, verified) => {
    await serve(name);
    const outcomes = [];
    for (const sslmode of ["", "disable", "allow", "prefer", "require", "verify-ca", "verify-full"])
      for (const sslrootcert of ["", own.ca])
        outcomes.push(await compareWithPsql(urlWith(own.url, { sslmode, sslrootcert })));
    expect([outcomes[0], outcomes.at(-1)]).toEqual([name === "none" ? "plain" : "TLS", verified]);
  });

  test("a fall back is silent if the server has no TLS, and is one warning if TLS failed", async () => {
    for (const [name, expected] of [
      ["none", []],
      ["wrong CA", [expect.stringMatching(/is read without TLS, because TLS failed: .*certificate/)]],
    ]) {
      await serve(name);
      const { ask, database, warnings } = poolOf(urlWith(own.url, { sslrootcert: own.ca }));
      await ask(TLS_VERSION);
      database.close();
      await ask(TLS_VERSION);
      expect(warnings).toEqual(expected);
    }
  });

  test("says what to do where TLS is asked of a server that has none", async () => {
    await serve("none");
    await expect(poolOf(`${own.url}?sslmode=require`).ask("SELECT 1")).rejects.toThrow(/has no TLS.*sslmode=prefer/);
  });

  describe("with the right certificate", () => {
    beforeAll(() => serve("right"));
    testCertificates(own, run, ["?sslmode=require", "?sslmode=verify-full"]);

    test.each([
      ["tls_only", ["TLS", "refused", "TLS", "TLS"]],
      ["plain_only", ["plain", "plain", "plain", "refused"]],
    ])("the user %s logs in as with psql", async (user, expected) => {
      const outcomes = [];
      for (const sslmode of ["", "disable", "allow", "require"])
        outcomes.push(await compareWithPsql(urlWith(own.url, { sslmode }, user)));
      expect(outcomes).toEqual(expected);
    });

    test("a client certificate is taken from the URL as by psql, or from tls", async () => {
      const { right, foreign } = own.clients;
      const locked = { ...right, key: join(own.dir, "locked.key"), passphrase: "open-sesame" };
      runOrThrow("openssl", ["pkey", "-in", right.key, "-out", locked.key, "-aes128", "-passout", "pass:open-sesame"]);
      const outcomes = [];
      for (const { cert, key, passphrase } of [right, locked, foreign, {}])
        for (const sslmode of ["", "verify-full"]) {
          const settings = { sslmode, sslrootcert: own.ca, sslcert: cert, sslkey: key, sslpassword: passphrase };
          outcomes.push(await compareWithPsql(urlWith(own.url, settings, "certified")));
        }
      expect(outcomes).toEqual([...Array(4).fill("TLS"), ...Array(4).fill("refused")]);
      expect(await poolOf(urlWith(own.url, {}, "certified"), { ca: own.ca, ...right }).ask(TLS_VERSION)).toMatch("TLS");
    });

    test("a wrong password is named, and not only the rule that refuses the second try", async () => {
      const url = urlWith(own.url, {}, "tls_only").replace(PASSWORD, "not-the-one");
      await expect(poolOf(url).ask("SELECT 1")).rejects.toThrow(
        /with TLS, password authentication failed.*; without TLS, no pg_hba.*Check the source's "username"/,
      );
    });

    test("a handshake that is cut is an outage, and does not turn off TLS that has worked", async () => {
      let cuts = 0;
      const cut = () => cuts > 0 && cuts-- > 0;
      const demanding = poolOf(await cuttingProxy(urlWith(own.url, {}, "tls_only"), cut));
      cuts = 1;
      await expect(demanding.ask(TLS_VERSION)).rejects.toMatchObject({ name: "OutageError" });

      const { ask, database } = poolOf(await cuttingProxy(own.url, cut));
      await ask(TLS_VERSION);
      database.close();
      cuts = 1;
      await expect(ask(TLS_VERSION)).rejects.toMatchObject({ name: "OutageError" });
      expect(await ask(TLS_VERSION)).toMatch("TLS");
    });

    test("the session has the URL's application_name and options", async () => {
      const { rows } = poolOf(`${own.url}?ApplicationName=nightly&options=-c%20work_mem%3D7MB`);
      expect(await rows("SELECT current_setting('application_name'), current_setting('work_mem')")).toEqual([
        ["nightly", "7MB"],
      ]);
    });
  });
});

test.skipIf(!process.env.POSTGRESQL_CA)("the stack's PostgreSQL has a certificate from POSTGRESQL_CA", async () => {
  expect(await poolOf(POSTGRESQL.url, { ca: process.env.POSTGRESQL_CA }).ask(TLS_VERSION)).toMatch("TLS");
});

test("connect_timeout ends the wait for a silent server, with no second try", async () => {
  let connections = 0;
  const server = createServer(() => connections++).listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  const waits = ["postgresql", "mysql"].map((scheme) =>
    poolOf(`${scheme}://a@127.0.0.1:${server.address().port}/db?connect_timeout=1`).ask("SELECT 1").catch(String),
  );
  expect(await Promise.all(waits)).toEqual(["OutageError: no login within 1 s", "OutageError: connect ETIMEDOUT"]);
  expect(connections).toBe(2);
});
