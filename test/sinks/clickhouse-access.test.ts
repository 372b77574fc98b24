import { X509Certificate } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { clickhouseObstacle, clickhouseServer, SERVER_LIBRARY } from "../../scripts/services/clickhouse.js";
import { freePort } from "../../scripts/services/ports.js";
import type { Server } from "../../scripts/services/server.js";
import { NO_NGINX, startNginx } from "../http/transport/nginx.js";
import { startApi } from "../support/api.js";
import { makeCertificates, NO_OPENSSL } from "../support/certificates.js";
import { query } from "../support/clickhouse.js";
import { eventsAt, totalsIn } from "../support/events.js";
import { idsCsv, spawnCli, tempDir } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { USER_EVENT } from "../support/schemas.js";
import { gate, until } from "../support/wait.js";

const PASSWORD = "only-for-loopback";
const MANUAL = readFileSync(join(import.meta.dirname, "../../docs/operating/clickhouse.md"), "utf8");

/** The manual's GRANT statements for these features, on the tables of another pipeline. */
function grantsFor(name, ...features) {
  return features.flatMap((feature) => {
    const [, block] = new RegExp(`^-- ${feature}.*\\n((?:GRANT [^;]+;\\n)+)`, "m").exec(MANUAL);
    const statements = block.split(";").slice(0, -1);
    return statements.map((one) => one.replace("analytics.orders", `default.${name}`).replace(/\sTO \w+$/, ""));
  });
}

const USERS = {
  plain: { grants: grantsFor("plain", "run") },
  each: { grants: grantsFor("each", "run", "each") },
  reports: { grants: grantsFor("reports", "run", "report") },
  replays: { grants: grantsFor("replays", "run", "replay") },
  expiring: { grants: grantsFor("expiring", "run", "retention") },
  resets: { grants: grantsFor("resets", "run", "report", "replay", "each", "reset") },
  lacking: {
    grants: [
      "GRANT SELECT, ALTER TABLE ON default.*",
      "REVOKE ALTER TTL ON default.lacking_raw",
      "GRANT CREATE ON default.lacking_raw",
      "GRANT TABLE ENGINE ON ReplacingMergeTree",
    ],
  },
  looker: { grants: grantsFor("seen", "reading"), profile: "looker" },
  bound: { profile: "bound" },
  final: { profile: "final" },
  deferred: { profile: "deferred" },
  old: { password: "an-old-password" },
};
const PROFILES = `
  <looker><readonly>1</readonly><output_format_json_quote_64bit_integers>1</output_format_json_quote_64bit_integers></looker>
  <bound><max_threads>2</max_threads><max_query_size>1000</max_query_size><constraints><max_threads><min>2</min></max_threads>
    <max_block_size><readonly/></max_block_size><join_use_nulls><readonly/></join_use_nulls><max_ast_elements><readonly/></max_ast_elements></constraints></bound>
  <final><readonly>1</readonly><final>1</final></final>
  <deferred><async_insert>1</async_insert><constraints><async_insert><readonly/></async_insert></constraints></deferred>`;

describe.skipIf(clickhouseObstacle() || NO_OPENSSL)("a ClickHouse server with users of its own", () => {
  let [url, httpsUrl, dir] = ["", "", ""];
  let server: Server;

  beforeAll(async () => {
    dir = mkdtempSync(join(tmpdir(), "rowcall-test-"));
    makeCertificates(dir);
    const networks = "<networks><ip>127.0.0.1</ip></networks>";
    const users = Object.entries(USERS).map(
      ([name, { grants, profile = "default", password = PASSWORD }]) =>
        `<${name}><password>${password}</password>${networks}<profile>${profile}</profile>
          ${grants ? `<grants>${grants.map((one) => `<query>${one}</query>`).join("")}</grants>` : ""}</${name}>`,
    );
    const httpsPort = await freePort();
    httpsUrl = `https://127.0.0.1:${httpsPort}`;
    server = await clickhouseServer(dir, {
      users: `${users.join("")}<certified><ssl_certificates><common_name>client</common_name></ssl_certificates>${networks}<profile>default</profile></certified>`,
      profiles: PROFILES,
      server: `<https_port>${httpsPort}</https_port><openSSL><server><certificateFile>${dir}/server.pem</certificateFile>
        <privateKeyFile>${dir}/server.key</privateKeyFile><caConfig>${dir}/ca.pem</caConfig><verificationMode>strict</verificationMode></server></openSSL>`,
    });
    await server.start();
    url = server.address;
  });
  afterAll(async () => {
    await server?.stop();
    rmSync(dir, { recursive: true, force: true });
  });

  const as = (username, more = {}) => [{ type: "clickhouse", url, username, password: PASSWORD, ...more }];
  const tls = () => ({ ca: `${dir}/ca.pem`, cert: `${dir}/client.pem`, key: `${dir}/client.key` });
  const EACH = { each: "[1, 2]" };
  const REPORT = { report: { to: { path: "reports" } } };

  /** Four events in two minutes, of which the first fails once. */
  async function eventJob(name, config = {}, username = name) {
    const api = await startApi(({ id, nth }) => (id === "0" && nth === 1 ? { status: 404 } : undefined));
    const source = { type: "file", path: "events.jsonl", schema: USER_EVENT };
    const request = { url: `${api.url}/{event_timestamp}` };
    const files = { "events.jsonl": jsonl(eventsAt([0, 1000, 2000, 60_000])) };
    const job = localProject({ name, source, request, sinks: as(username), ...config }, files);
    job.write("pipeline.json", job.config);
    const cli = (command, ...args) => spawnCli([command, "pipeline.json", ...args], { cwd: job.dir }).done;
    return { ...job, api, cli };
  }
  const passes = async (result) => {
    const { code, stdout, stderr } = await result;
    expect(code, stderr).toBe(0);
    return stdout;
  };

  describe("has enough with exactly the manual's grants", () => {
    test("for a run, also when its columns change", async () => {
      const job = await eventJob("plain");
      await passes(job.cli("check", "--connect"));
      expect(await job.run({ columns: { a: "1" } })).toMatchObject({ ok: 3, failed: 1 });
      for (const columns of [{ a: "2" }, { a: "'text'", b: "1" }])
        expect(await job.run({ columns })).toMatchObject({ skipped: 4 });

      expect(await query("SELECT a FROM plain LIMIT 1", url)).toEqual([{ a: null }]);
      expect(await query("SELECT 1 FROM system.columns WHERE comment = 'rowcall pipelines plain'", url)).not.toEqual(
        [],
      );
    });

    test("for each", async () => {
      const job = await eventJob("each", EACH);
      await job.run();
      await job.run();
      expect(await query("SELECT count() AS n FROM each_items", url)).toEqual([{ n: 6 }]);
    });

    test("for reports", async () => {
      const job = await eventJob("reports", REPORT);
      await passes(job.cli("check", "--connect"));
      await job.run();
      expect(Object.values(totalsIn(join(job.dir, "reports")))).toEqual([3, 1]);
    });

    test("for a replay", async () => {
      const job = await eventJob("replays");
      await job.run();
      expect((await job.cli("replay", "--failed", "--json")).summary).toMatchObject({ ok: 1, calls: 1 });
    });

    test("for retention", async () => {
      const job = await eventJob("expiring");
      for (const retention of ["1d", "2d", undefined])
        expect(await job.run({ retention })).toMatchObject({ finished: true });
    });

    test("for a reset", async () => {
      const job = await eventJob("resets", { ...REPORT, ...EACH });
      await job.run();
      await passes(job.cli("replay", "--failed"));
      await passes(job.cli("reset", "--yes"));
      expect(await query("SHOW TABLES LIKE 'resets%'", url)).toEqual([]);
    });
  });

  test("check --connect gives the GRANT for each privilege that is missing, and makes nothing", async () => {
    const job = await eventJob("lacking", { ...REPORT, retention: "1d" });
    const { code, stderr } = await job.cli("check", "--connect");

    expect(code).toBe(1);
    expect(stderr.match(/^GRANT .*/gm), stderr).toEqual([
      'GRANT INSERT, ALTER TTL ON "default"."lacking_raw" TO "lacking";',
      'GRANT CREATE VIEW ON "default"."lacking" TO "lacking";',
      'GRANT INSERT, CREATE TABLE ON "default"."lacking_reports" TO "lacking";',
      ...(SERVER_LIBRARY ? [] : ['GRANT TABLE ENGINE ON MergeTree TO "lacking";']),
    ]);
    expect(await query("SHOW TABLES LIKE 'lacking%'", url)).toEqual([]);
  });

  test.skipIf(SERVER_LIBRARY)("a run that may not insert says so before any call", async () => {
    const job = await eventJob("lacking");
    await expect(job.run()).rejects.toThrow('GRANT INSERT ON "default"."lacking_raw" TO "lacking";');
    expect(job.api.calls).toEqual([]);
  });

  test.runIf(SERVER_LIBRARY)("check --connect passes once those grants are given, also through a role", async () => {
    await query(`CREATE USER made IDENTIFIED BY '${PASSWORD}'`, url);
    await query("CREATE ROLE `a role`", url);
    await query("GRANT `a role` TO made", url);
    await query("GRANT SELECT ON default.`made-1_raw` TO made", url);
    const job = await eventJob("made-1", { ...REPORT, ...EACH, retention: "1d" }, "made");
    for (const grant of (await job.cli("check", "--connect")).stderr.match(/^GRANT .*/gm))
      await query(grant.replace('TO "made"', "TO `a role`"), url);

    await passes(job.cli("check", "--connect"));
    expect(await job.run()).toMatchObject({ ok: 3, finished: true });
  });

  test("shows a user with readonly = 1 what it shows any other, and lets that user run nothing", async () => {
    const job = await eventJob("seen", { ...REPORT, sinks: [{ type: "clickhouse", url }] });
    await job.run();
    job.write("looker.json", { ...job.config, sinks: as("looker") });
    const looker = (command, ...args) => spawnCli([command, "looker.json", ...args], { cwd: job.dir }).done;
    for (const args of [
      ["results"],
      ["results", "--format", "csv"],
      ["results", "--failed", "--format", "table"],
      ["status", "--json"],
      ["replay", "--failed", "--dry"],
      ["sql", "SELECT toInt32(count()) FROM seen"],
    ]) {
      const [own, other] = await Promise.all([passes(looker(...args)), passes(job.cli(...args))]);
      expect(own.replace("looker", "pipeline")).toBe(other);
      expect(own).not.toBe("");
    }
    await Promise.all([passes(looker("export", "own.csv")), passes(job.cli("export", "other.csv"))]);
    expect(readFileSync(join(job.dir, "own.csv"), "utf8")).toBe(readFileSync(join(job.dir, "other.csv"), "utf8"));

    const dashboard = spawnCli(["dashboard", "looker.json", "--port", "0"], { cwd: job.dir });
    const address = await until(() => /http:\/\/127\S+?:\d+/.exec(dashboard.stderr + dashboard.stdout)?.[0]);
    const shown = await until(async () => {
      const status = await (await fetch(`${address}/status`)).json();
      const { ClickHouse: problem = "it is slow to answer" } = status.problems;
      return (problem !== "it is slow to answer" || (status.activity && status.failure_reasons)) && status;
    }, 100);
    expect(shown.problems.ClickHouse ?? "it is slow to answer").toBe("it is slow to answer");
    expect(shown).toMatchObject({ activity: { recent_failures: [{ offset: 0 }] }, failure_reasons: { failed: 1 } });

    const refusal = /"looker" has readonly = 1, and this command writes/;
    expect((await looker("check", "--connect")).stderr).toMatch(refusal);
    await expect(job.run({ sinks: as("looker") })).rejects.toThrow(refusal);
  });

  test("works within constraints on settings that change no answer", async () => {
    const job = await eventJob("bound", REPORT);
    expect(await job.run()).toMatchObject({ ok: 3, finished: true });
    await passes(job.cli("export", "out.csv"));
    expect(Object.values(totalsIn(join(job.dir, "reports")))).toEqual([3, 1]);
  });

  test.each([
    ["final", "final = 0"],
    ["deferred", "async_insert = 0"],
  ])("names a setting that the profile of %s fixes at a wrong value, before any call", async (user, wanted) => {
    const job = await eventJob(user);
    await expect(job.run()).rejects.toThrow(`put this in the profile: ${wanted}`);
    expect(job.api.calls).toEqual([]);
  });

  test.each([
    ['the password in "password"', () => as("plain", { password: "not-the-password" })],
    ['the password in "url"', () => [{ type: "clickhouse", url: url.replace("//", "//plain:not-the-password@") }]],
    ["no password", () => as("plain", { password: undefined })],
  ])("says that a login with %s was refused, and by which server", async (what, sinks) => {
    const error = await localProject({ sinks: sinks() }, { "rows.csv": idsCsv(1) })
      .run()
      .catch((error) => error);
    expect(error.message).toContain(`ClickHouse at ${url} refused the login of the user "plain"`);
    expect(error.message).toContain(what);
    expect(error.message).not.toContain("not-the-password");
  });

  /** A run whose second call waits until `goOn` opens. */
  async function pausedRun(sink, files) {
    const goOn = gate();
    const api = await startApi(({ id }) => (id === "1" ? goOn.opened.then(() => undefined) : undefined));
    const config = { request: { url: `${api.url}/{id}` }, checkpoint: { interval: "20ms" }, sinks: [sink] };
    const job = localProject(config, { "rows.csv": idsCsv(2), ...files });
    const done = job.run();
    await until(() => job.logs.some(({ message }) => message === "batch stored"));
    return { job, done, goOn };
  }

  describe.skipIf(NO_NGINX)("behind nginx", () => {
    const startProxy = (verify, more = "") =>
      startNginx(
        (
          address,
        ) => `server { listen ${address} ssl; ssl_certificate ${dir}/server.pem; ssl_certificate_key ${dir}/server.key;
          ssl_client_certificate ${dir}/ca.pem; ssl_verify_client ${verify}; client_max_body_size 0;
          location /click/house/ { ${more} proxy_pass ${url}/; } }`,
      );
    const through = ({ address }, more = {}) =>
      as("old", {
        url: `https://${address}`,
        password: "an-old-password",
        path_prefix: "click/house",
        tls: tls(),
        ...more,
      });

    test("takes a private CA, a client certificate and a path prefix, and names the one that is missing", async () => {
      const proxy = await startProxy("on");
      const job = localProject({}, { "rows.csv": idsCsv(3) });
      const run = (more) => job.run({ sinks: through(proxy, more) });

      await expect(run({ tls: undefined })).rejects.toThrow('Set "tls.ca"');
      await expect(run({ tls: { ca: tls().ca } })).rejects.toThrow(/No required SSL certificate.*"tls"/);
      await expect(run({ path_prefix: undefined })).rejects.toThrow(/a proxy answered "40.*"path_prefix"/);
      expect(await run()).toMatchObject({ ok: 3 });
    });

    test("goes on with a new certificate once its files hold it", async () => {
      const next = tempDir();
      const { client } = makeCertificates(next);
      const read = (name) => readFileSync(join(dir, name), "utf8");
      // Both CAs have the same name, so nginx cannot trust both. It checks the fingerprint instead.
      const old = new X509Certificate(read("client.pem")).fingerprint.replaceAll(":", "").toLowerCase();
      const proxy = await startProxy(
        "optional_no_ca",
        `set $seen $ssl_client_fingerprint; if (-f ${next}/revoked) { set $seen revoked$seen; } if ($seen = revoked${old}) { return 403; }`,
      );
      const [sink] = through(proxy, { tls: { ca: tls().ca, cert: "own.pem", key: "own.key" } });
      const { job, done, goOn } = await pausedRun(sink, {
        "own.pem": read("client.pem"),
        "own.key": read("client.key"),
      });
      writeFileSync(join(next, "revoked"), "");
      goOn.open();
      await until(() => JSON.stringify(job.logs).includes("403 Forbidden"));
      job.write("own.pem", client.cert);
      job.write("own.key", client.key);

      expect(await done).toMatchObject({ ok: 2, calls: 2, finished: true });
    });

    test.each([
      ["waits for a new password in its file", "${file:password}"],
      ["ends the run if a password that cannot change is refused", "first-password"],
    ])("%s", async (_, password) => {
      // The engine reads its users only once, so nginx changes which password is the right one.
      const flags = tempDir();
      const basic = (secret) => `Basic ${btoa(`old:${secret}`)}`;
      const proxy = await startProxy(
        "on",
        `set $right "${basic("first-password")}"; if (-f ${flags}/rotated) { set $right "${basic("second-password")}"; }
         set $login "${basic("wrong")}"; if ($http_authorization = $right) { set $login "${basic("an-old-password")}"; }
         proxy_set_header Authorization $login;`,
      );
      const { job, done, goOn } = await pausedRun(through(proxy, { password })[0], { password: "first-password\n" });
      writeFileSync(join(flags, "rotated"), "");
      goOn.open();
      if (password === "first-password") return expect(done).rejects.toThrow("refused the login");
      await until(() => JSON.stringify(job.logs).includes("refused the login"));
      job.write("password", "second-password\n");

      expect(await done).toMatchObject({ ok: 2, calls: 2, finished: true });
      expect(JSON.stringify(job.logs)).not.toMatch(/(first|second)-password/);
    });
  });

  test.runIf(SERVER_LIBRARY)("logs in with the client certificate alone", async () => {
    const job = localProject({}, { "rows.csv": idsCsv(3) });
    const run = (username) => job.run({ sinks: [{ type: "clickhouse", url: httpsUrl, username, tls: tls() }] });

    await expect(run("plain")).rejects.toThrow('with the certificate in "tls.cert"');
    expect(await run("certified")).toMatchObject({ ok: 3 });
  });
});
