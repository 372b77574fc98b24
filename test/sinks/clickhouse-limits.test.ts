import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { OutageError } from "../../src/core/errors.js";
import { rethrow, StatementError } from "../../src/sinks/clickhouse/errors.js";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL, clickhouseProxy } from "../support/clickhouse.js";
import { eventsAt, totalsIn } from "../support/events.js";
import { jsonLines, spawnCli } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { USER_EVENT } from "../support/schemas.js";
import { range } from "../support/wait.js";

// Each takes half a minute, so CI has only the server. `npm run judges -- clickhouse` has both.
const KINDS = process.env.CLICKHOUSE_SERVER_LIBRARY ? ["embedded", "server"] : [CLICKHOUSE_URL ? "server" : "embedded"];

test.each(KINDS)(
  "1,200 columns with long names are stored, copied, reported, replayed, exported and printed, %s",
  async (kind) => {
    const names = range(1200).map((n) => `${"a_long_name_".repeat(19)}${n}`);
    const fields = [
      { name: "event_timestamp", type: { type: "long", logicalType: "timestamp-millis" } },
      ...["event_type", "status", ...names].map((name) => ({ name, type: "string" })),
    ];
    const row = {
      event_timestamp: 1,
      event_type: "a",
      status: "OK",
      ...Object.fromEntries(names.map((name) => [name, "x"])),
    };
    // nginx refuses a request line over 8 KB.
    const limited = ({ settings }) => (String(settings).length > 8000 ? { status: 414, body: "" } : undefined);
    const api = await startApi(({ nth }) => (nth === 1 ? { status: 404 } : undefined));
    const job = localProject(
      {
        source: { type: "file", path: "rows.jsonl", schema: "wide.avsc" },
        request: { url: `${api.url}/{event_type}` },
        sinks: [
          { type: "clickhouse", url: kind === "server" ? await clickhouseProxy(limited) : undefined },
          { type: "s3", path: "bucket", format: "avro" },
        ],
        report: { to: { path: "reports" } },
      },
      { "rows.jsonl": jsonl([row]), "wide.avsc": JSON.stringify({ type: "record", name: "wide", fields }) },
    );

    const cli = async (command, ...args) => {
      const { code, stdout, stderr } = await spawnCli([command, "pipeline.json", ...args], { cwd: job.dir }).done;
      expect(code, stderr).toBe(0);
      return jsonLines(stdout);
    };

    expect(await job.run()).toMatchObject({ failed: 1, finished: true });
    expect(Object.values(totalsIn(join(job.dir, "reports")))).toEqual([1]);
    expect(await cli("replay", "--failed", "--json")).toMatchObject([{ ok: 1, calls: 1 }]);
    expect(await cli("results")).toMatchObject([{ ok: true, [names[1199]]: "x" }]);
    await cli("export", "out.jsonl");
    // An export gives a column to the first 1,000 fields of a JSON row, and keeps the whole row beside them.
    expect(jsonLines(readFileSync(join(job.dir, "out.jsonl"), "utf8"))).toMatchObject([
      { [names[996]]: "x", rowcall_input: expect.stringContaining(names[1199]), rowcall_error: null },
    ]);
  },
);

describe.skipIf(!CLICKHOUSE_URL)("a server that is too old", () => {
  async function jobOn(version, unknownSetting = "") {
    const url = await clickhouseProxy(async ({ sql, settings, pass }) => {
      if (settings.has(unknownSetting))
        return { status: 404, body: `Code: 115. DB::Exception: Unknown setting ${unknownSetting}. (UNKNOWN_SETTING)` };
      if (sql.includes("version()"))
        return { status: 200, body: (await pass()).body.toString().replace(/^[\d.]+/, version) };
      return undefined;
    });
    const source = { type: "file", path: "events.jsonl", schema: USER_EVENT };
    return localProject({ source, sinks: [{ type: "clickhouse", url }] }, { "events.jsonl": jsonl(eventsAt([0])) });
  }

  test("gives a run a warning, and fails check --connect and reports", async () => {
    const job = await jobOn("24.3.18.7");
    const problem = "has version 24.3.18.7, and rowcall needs 24.8 or later";

    expect(await job.run()).toMatchObject({ ok: 1, finished: true });
    expect(job.logs).toContainEqual({ level: "warn", message: expect.stringContaining(problem) });
    const checked = await spawnCli(["check", "pipeline.json", "--connect"], { cwd: job.dir }).done;
    expect(checked).toMatchObject({ code: 1, stderr: expect.stringContaining(problem) });
    await expect(job.run({ report: { to: { path: "reports" } } })).rejects.toThrow(`${problem} for reports`);
  });

  test("is refused if it lacks settings that every statement needs", async () => {
    const job = await jobOn("22.8.21.38", "use_query_cache");
    await expect(job.run()).rejects.toThrow("has version 22.8.21.38, and rowcall needs 24.8 or later");
  });
});

test.each([
  [
    "Code: 75. DB::ErrnoException: Cannot write to file a.bin: , errno: 28, strerror: No space left on device.",
    OutageError,
  ],
  ["Code: 1001. std::exception: filesystem error: in create_directories: No space left on device", OutageError],
  ["Code: 76. DB::ErrnoException: Cannot open file a.bin: , errno: 13, strerror: Permission denied.", StatementError],
])("a full disk is an outage: %s", (message, kind) => {
  expect(() => rethrow(Object.assign(new Error(message), { code: /\d+/.exec(message)[0] }))).toThrow(kind);
});
