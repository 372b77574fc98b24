import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { clickhouseObstacle, clickhouseServer, SERVER_LIBRARY } from "../../scripts/services/clickhouse.js";
import { systemClock } from "../../src/core/clock.js";
import { repeated, startApi } from "../support/api.js";
import { CLICKHOUSE_URL, clickhouseProxy, query } from "../support/clickhouse.js";
import { eventsAt, totalsIn } from "../support/events.js";
import { idsCsv, jsonLines, project, tempDir } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { rowsIn } from "../support/s3.js";
import { USER_EVENT } from "../support/schemas.js";
import { range, until } from "../support/wait.js";

const ROWS = 1500;
const S3 = { type: "s3", path: "bucket" };
const TOTALS = { "1970-01-01_00-00": ROWS / 2, "1970-01-01_00-01": ROWS / 2 };

/** Every other event fails once, so a replay of failures has work. */
async function reportingJob(sinks, config = {}, rows = ROWS) {
  const api = await startApi(({ id, nth }) => (id % 160 === 0 && nth === 1 ? { status: 404 } : undefined));
  const job = project(
    {
      source: { type: "file", path: "events.jsonl", schema: USER_EVENT },
      request: { url: `${api.url}/{event_timestamp}`, circuit_breaker: false },
      checkpoint: { rows: 500 },
      report: { to: { path: "reports" } },
      sinks,
      ...config,
    },
    { "events.jsonl": jsonl(eventsAt(range(rows).map((n) => n * 80))) },
  );
  const inS3 = async () => {
    const rows = await rowsIn(join(job.dir, "bucket"));
    return { rows: rows.length, ok: new Set(rows.filter(({ ok }) => ok).map(({ request_id }) => request_id)).size };
  };
  return { api, job, inS3, totals: () => totalsIn(join(job.dir, "reports")) };
}

async function expectWholeJob({ api, job, inS3, totals }) {
  const { summary, stderr } = await job.run();
  expect(summary, stderr).toMatchObject({ ok: ROWS / 2, failed: ROWS / 2, finished: true });
  expect(totals()).toEqual(TOTALS);
  expect(await inS3()).toEqual({ rows: ROWS, ok: ROWS / 2 });
  expect((await job.run()).summary).toMatchObject({ skipped: ROWS, calls: 0 });
  expect(repeated(api)).toEqual([]);

  expect((await job.cli("replay", "--failed", "--json")).summary).toMatchObject({ ok: ROWS / 2, calls: ROWS / 2 });
  expect(await inS3()).toEqual({ rows: ROWS * 1.5, ok: ROWS });
  expect(jsonLines((await job.cli("results")).stdout)).toHaveLength(ROWS);
}

/** Takes each insert at once, and shows it a second later. */
async function laggingReplica() {
  let applied = Promise.resolve();
  onTestFinished(() => applied);
  return clickhouseProxy(({ isInsert, pass }) => {
    if (!isInsert) return undefined;
    applied = Promise.all([applied, sleep(1000)]).then(pass);
    return { status: 200, body: "" };
  });
}

describe.skipIf(!CLICKHOUSE_URL)("what is read back from ClickHouse is whole", () => {
  test.each([
    ["by position", {}],
    ["by id", { id: "event_id" }],
  ])("on a replica that lags, with rows %s", async (_, config) => {
    await expectWholeJob(await reportingJob([{ type: "clickhouse", url: await laggingReplica() }, S3], config));
  });

  test("for the reports of a replica that lags, with no other sink", async () => {
    const { job, totals } = await reportingJob([{ type: "clickhouse", url: await laggingReplica() }]);

    expect((await job.run()).code).toBe(0);
    expect(totals()).toEqual(TOTALS);
  });

  test.skipIf(clickhouseObstacle())("for a user whose profile changes what queries mean", async () => {
    const profile = {
      limit: 100,
      offset: 1,
      additional_result_filter: "0",
      join_use_nulls: 1,
      join_default_strictness: "ANY",
      prefer_column_name_to_alias: 1,
      enable_positional_arguments: 0,
      enable_analyzer: 0,
      final: 1,
      extremes: 1,
      use_query_cache: 1,
      empty_result_for_aggregation_by_empty_set: 1,
      aggregate_functions_null_for_empty: 1,
      data_type_default_nullable: 1,
      asterisk_include_materialized_columns: 1,
      union_default_mode: "DISTINCT",
      session_timezone: "Asia/Tehran",
      async_insert: 1,
      wait_for_async_insert: 0,
      output_format_tsv_crlf_end_of_line: 1,
      output_format_json_array_of_rows: 1,
      // ClickHouse 24.8 lacks this one.
      ...(!SERVER_LIBRARY && { output_format_json_map_as_array_of_tuples: 1 }),
      output_format_json_quote_64bit_floats: 1,
      bool_true_representation: "yes",
    };
    const settings = Object.entries(profile).map(([name, value]) => `<${name}>${value}</${name}>`);
    const server = await clickhouseServer(tempDir(), {
      users: "<odd><password/><networks><ip>127.0.0.1</ip></networks><profile>odd</profile></odd>",
      profiles: `<odd>${settings.join("")}</odd>`,
    });
    onTestFinished(() => server.stop());
    await server.start();

    await expectWholeJob(await reportingJob([{ type: "clickhouse", url: server.address, username: "odd" }, S3]));
  });

  test.each([
    ["for another sink", /FINAL.*ORDER BY source_offset/s, "run"],
    ["for a report", /AS stored FINAL/, "run"],
    ["for the minutes that are due", /LEFT JOIN/, "run"],
    ["for a resume", /toUInt8\(ok\)/, "rerun"],
    ["for a resume's highest offset", /source_offset DESC/, "rerun"],
    ["for a replay", /input_base64, error_kind, error, /, "replay"],
    ["for a replay's partitions", /AS sharing/, "replay"],
  ])("or else is waited for, when an answer %s is cut short", async (_, pattern, during) => {
    let cuts = 0;
    const url = await clickhouseProxy(({ sql, settings }) => {
      if (cuts > 0 && pattern.test(sql) && cuts--) settings.set("offset", "7");
    });
    const { job, inS3, totals } = await reportingJob([{ type: "clickhouse", url }, S3]);
    const cutting = async (step, ...command) => {
      cuts = step === during ? 2 : 0;
      const { summary } = await job.cli(...command, "--json");
      expect(cuts).toBe(0);
      return summary;
    };

    expect(await cutting("run", "run")).toMatchObject({ rows: ROWS, finished: true });
    expect([(await inS3()).rows, totals()]).toEqual([ROWS, TOTALS]);
    if (during === "rerun") expect(await cutting("rerun", "run")).toMatchObject({ skipped: ROWS, calls: 0 });
    if (during === "replay") expect(await cutting("replay", "replay", "--failed")).toMatchObject({ ok: ROWS / 2 });
  });

  test("or else is waited for, when a report is counted and exported from an older replica", async () => {
    let stale = 2;
    const url = await clickhouseProxy(({ sql, settings }) => {
      const table = /FROM "(\w+_raw)" AS stored/.exec(sql)?.[1];
      if (table && stale-- > 0) settings.set("additional_table_filters", `{'${table}': 'source_offset > 9'}`);
    });
    const { job, totals } = await reportingJob([{ type: "clickhouse", url }], {}, ROWS / 2);

    expect((await job.run()).code).toBe(0);
    expect([totals(), stale < 0]).toEqual([{ "1970-01-01_00-00": ROWS / 2 }, true]);
  });

  test("or else the run stops and names the TTL that removes new results", async () => {
    const api = await startApi();
    const sinks = [{ type: "clickhouse", url: CLICKHOUSE_URL }, S3];
    const job = localProject({ sinks, request: { url: `${api.url}/{id}` } }, { "rows.csv": idsCsv(1) });
    await job.run();
    await query(`ALTER TABLE ${job.name}_raw MODIFY TTL toDateTime(fetched_at) + INTERVAL 1 YEAR`);
    // A TTL acts when it likes, so a proxy does its work.
    const url = await clickhouseProxy(({ settings }) => {
      settings.set("additional_table_filters", `{'${job.name}_raw': 'source_offset != 2'}`);
    });
    const { after } = systemClock;
    const hurried = vi
      .spyOn(systemClock, "after")
      .mockImplementation((ms, action) => after(ms > 2000 ? ms : 1, action));
    onTestFinished(() => hurried.mockRestore());
    job.write("rows.csv", idsCsv(5));

    await expect(job.run({ sinks: [{ type: "clickhouse", url }, S3] })).rejects.toThrow(/offset 2\. The table's TTL/);
    expect(await job.run()).toMatchObject({ skipped: 5, calls: 0 });
    expect(await rowsIn(join(job.dir, "bucket"))).toHaveLength(5);
  });

  test("or else the run waits, says why, and does not end as finished", async () => {
    const url = await clickhouseProxy(({ sql, settings }) => void (/FINAL/.test(sql) && settings.set("offset", "1")));
    const { job } = await reportingJob([{ type: "clickhouse", url }, S3]);
    const worker = job.worker();
    await until(() => /does not show \d+ of \d+ results that it has stored/.test(worker.stderr) || !worker.running);

    expect(worker.running).toBe(true);
  });

  test.each([
    ["ReplacingMergeTree", {}],
    ["SharedReplacingMergeTree", { select_sequential_consistency: "1" }],
    [
      "ReplicatedReplacingMergeTree",
      { select_sequential_consistency: "1", insert_quorum: "auto", insert_quorum_parallel: "0" },
    ],
  ])("since a table of %s is used with %j", async (engine, expected) => {
    const seen = new Set();
    const url = await clickhouseProxy(async ({ sql, settings, pass }) => {
      const own = [...settings].filter(([name]) => /quorum|consistency/.test(name));
      if (/(FROM|INTO) "\w+_raw"/.test(sql)) seen.add(JSON.stringify(Object.fromEntries(own)));
      if (!sql.includes("engine")) return undefined;
      const { status, body } = await pass();
      return { status, body: body.toString().replace("ReplacingMergeTree", engine) };
    });
    const job = project({ sinks: [{ type: "clickhouse", url }] }, { "rows.csv": "id\n1\n" });
    await job.run();
    seen.clear();
    writeFileSync(join(job.dir, "rows.csv"), "id\n1\n2\n");

    expect((await job.run()).summary).toMatchObject({ ok: 1, skipped: 1 });
    expect([...seen].map((text) => JSON.parse(text))).toEqual([expected]);
  });
});
