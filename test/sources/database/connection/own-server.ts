// A server whose certificate a suite can change, and the comparison of rowcall's logins with those of the database's own client.

import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { PrivateCa } from "../../../../scripts/services/databases/private-ca.js";
import { Secrets } from "../../../../src/core/secrets.js";
import { planAddress } from "../../../../src/sources/database/connection/plan.js";
import { Database } from "../../../../src/sources/database/database.js";
import { LAKES } from "../../../support/lake.js";
import { localProject } from "../../../support/run.js";

export const PASSWORD = "reader-password";
const NEVER = new AbortController().signal;

export function useOwnServer(define) {
  const own = {};
  let server = null;
  beforeAll(async () => {
    own.dir = mkdtempSync(join(tmpdir(), "rowcall-test-"));
    const [ca, other] = ["ca", "other"].map((name) => {
      mkdirSync(join(own.dir, name));
      return new PrivateCa(join(own.dir, name));
    });
    Object.assign(own, {
      ca: ca.path,
      otherCa: other.path,
      certificates: {
        right: ca.issue("server"),
        "wrong CA": other.issue("server"),
        "wrong name": ca.issue("misnamed", "DNS:localhost,IP:127.0.0.2"),
        "common name only": ca.issue("127.0.0.1", ""),
        none: undefined,
      },
      clients: { right: ca.issue("certified", ""), foreign: other.issue("certified", "") },
    });
    server = await define(join(own.dir, "server"), own.certificates);
    await server.start();
    own.url = server.address;
  });
  afterAll(async () => {
    await server?.stop();
    rmSync(own.dir, { recursive: true, force: true });
  });
  return own;
}

/** Leaves out the settings that have no value. */
export function urlWith(url, settings, username = undefined) {
  const made = new URL(url);
  if (username) Object.assign(made, { username, password: PASSWORD });
  for (const [key, value] of Object.entries(settings)) if (value) made.searchParams.set(key, value);
  return made.href;
}

/** The source's connection pool. `ask` gives the last cell of a query's first row. */
export function poolOf(url, tls = undefined) {
  const warnings = [];
  const address = planAddress({ url, tls }, { baseDir: ".", secrets: new Secrets() });
  const database = new Database(address, false, (_, message) => warnings.push(message));
  onTestFinished(() => database.close());
  const rows = (sql) => database.rows({ sql, values: [] }, NEVER);
  return { database, warnings, rows, ask: async (sql) => (await rows(sql))[0].at(-1) };
}

/** "TLS", "plain" or "refused". `sql` selects the version of TLS. An outage is thrown, since no case is one. */
export async function loginOutcome(url, sql) {
  const { database, ask } = poolOf(url);
  try {
    return (await ask(sql)) ? "TLS" : "plain";
  } catch (error) {
    expect(error, url).toMatchObject({ name: "FatalError", message: expect.not.stringContaining(PASSWORD) });
    return "refused";
  } finally {
    database.close();
  }
}

export function clientOutcome({ status, stdout, error }) {
  if (error) throw error;
  if (status !== 0) return "refused";
  return stdout.includes("TLS") ? "TLS" : "plain";
}

/** Whole runs with the source's `tls`. `modes` are the URL's settings for "require" and for "verify-full". */
export function testCertificates(own, run, modes) {
  beforeAll(() => run("CREATE TABLE copied AS SELECT 1 AS id"));
  const copy = async (query, tls) => {
    const source = { type: "database", url: own.url + query, table: "copied", tls };
    const { sink } = await LAKES["a folder"]();
    return localProject({ source, sinks: [sink] }).run();
  };
  test.each(["", ...modes])("checks a CA that is given, with the URL's %j", async (query) => {
    await expect(copy(query, { ca: own.otherCa })).rejects.toThrow(/^cannot use .*certificate.*"tls.ca"/);
    expect(await copy(query, { ca: own.ca })).toMatchObject({ finished: true, ok: 1 });
  });

  test("encrypts without a check where the URL only requires TLS, and no CA is given", async () => {
    expect(await copy(modes[0], undefined)).toMatchObject({ finished: true, ok: 1 });
  });
}
