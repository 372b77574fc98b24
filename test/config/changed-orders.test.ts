import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startApi } from "../support/api.js";
import { createTable, POSTGRESQL } from "../support/databases.js";
import { byId, useJudge } from "../support/lake.js";
import { NO_PYTHON } from "../support/peer.js";
import { spawnCli, tempDir } from "../support/project.js";
import { forever, until } from "../support/wait.js";

const judge = useJudge();
const ROOT = join(import.meta.dirname, "../..");
const [NIGHTLY, ORDERS] = ["nightly", "orders"].map((name) => join(ROOT, `config/changed-orders/${name}.yaml`));

test("the manual shows the example as it is", () => {
  const config = readFileSync(ORDERS, "utf8").replace(/^#.*\n/, "");
  expect(readFileSync(join(ROOT, "docs/migration.md"), "utf8")).toContain(config);
});

test.skipIf(!POSTGRESQL.url || NO_PYTHON)("changed orders reach a partitioned table, night after night", async () => {
  const { source, run: sql } = await createTable(
    POSTGRESQL,
    `CREATE TABLE $T (id int PRIMARY KEY, status text, country text, total numeric(9, 2), created_at timestamptz, updated_at timestamptz);
    INSERT INTO $T SELECT n, CASE n WHEN 6 THEN 'draft' ELSE 'new' END, 'PT', 10 * n,
      timestamptz '2025-01-01 12:00Z' + n % 3 * interval '1 day', '2025-01-04 00:00Z' FROM generate_series(1, 6) n`,
  );
  let trouble = {};
  const totalOf = ({ url }) => Number(new URL(url, "http://host").searchParams.get("total"));
  const api = await startApi((call) => trouble[totalOf(call)] ?? { body: { risk: totalOf(call) / 100 } });
  const dir = tempDir();
  const where = `${dir}/shop/orders`;
  const env = {
    ROWCALL_DATA_DIR: dir,
    LAKE: dir,
    DATABASE_URL: source.url,
    ORDERS_TABLE: source.table,
    RISK_API: api.url,
  };
  const rowcall = (...args) => spawnCli([...args, "--json"], { cwd: dir, env });
  const night = async () => {
    const { code, summary, stderr } = await rowcall("workflow", "run", NIGHTLY).done;
    expect(code, stderr).toBe(0);
    expect(summary.tasks.alert.state).toBe("skipped");
    return summary.tasks.orders.summary;
  };
  const paidFor = () => api.calls.splice(0).map(totalOf).sort();
  const lake = async (filter = "true") =>
    byId(await judge("read", where, filter)).map(({ id, status, risk }) => `${id} ${status} ${risk}`);

  expect(await night()).toMatchObject({ rows: 5, ok: 5 });
  expect(paidFor()).toEqual([10, 20, 30, 40, 50]);
  expect(await lake()).toEqual(["1 new 0.1", "2 new 0.2", "3 new 0.3", "4 new 0.4", "5 new 0.5"]);

  const changed = "updated_at = '2025-01-05 00:00Z'";
  await sql(`UPDATE $T SET total = 11, ${changed} WHERE id = 1;
    UPDATE $T SET status = 'paid', ${changed} WHERE id IN (2, 6);
    UPDATE $T SET created_at = '2025-01-04 12:00Z', ${changed} WHERE id = 3;
    DELETE FROM $T WHERE id = 5;
    INSERT INTO $T VALUES (7, 'late', 'PT', 70, '2025-01-03 23:55Z', '2025-01-03 23:55Z')`);
  expect(await night()).toMatchObject({ rows: 5, calls: 3, refreshed: 1, updated: 2 });
  expect(paidFor()).toEqual([11, 60, 70]);
  const second = ["1 new 0.11", "2 paid 0.2", "3 new 0.3", "4 new 0.4", "5 new 0.5", "6 paid 0.6", "7 late 0.7"];
  expect(await lake()).toEqual(second);
  const lastDay = "created_at >= '2025-01-04T00:00:00+00:00'";
  expect(await lake(lastDay)).toEqual(["3 new 0.3"]);
  expect(await judge("planned", where, [lastDay])).toEqual([[1, 1]]);

  // The third night brings a new column, a kill, and a call that fails.
  await sql(`ALTER TABLE $T ADD gift boolean NOT NULL DEFAULT true;
    UPDATE $T SET total = total + 2, updated_at = '2025-01-06 00:00Z' WHERE id IN (2, 4, 7)`);
  trouble = { 42: forever, 72: forever };
  const killed = rowcall("run", ORDERS);
  await until(() => killed.storedRows() === 1 && api.calls.length === 3);
  await killed.kill();
  expect(paidFor()).toEqual([22, 42, 72]);
  expect(await lake()).toEqual(second);

  trouble = { 72: { status: 404 } };
  expect(await night()).toMatchObject({ rows: 3, failed_refreshes: 1 });
  expect(paidFor()).toEqual([42, 72]);
  const third = second.with(1, "2 paid 0.22").with(3, "4 new 0.42");
  expect(await lake()).toEqual(third);
  expect(await lake("gift = true and id < 7")).toEqual(["2 paid 0.22", "4 new 0.42"]);

  trouble = {};
  expect(await night()).toMatchObject({ refreshed: 1, failed: 0 });
  expect(paidFor()).toEqual([72]);
  expect(await lake()).toEqual(third.with(6, "7 late 0.72"));
});
