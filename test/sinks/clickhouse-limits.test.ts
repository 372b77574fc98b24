import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { OutageError } from "../../src/core/errors.js";
import { rethrow, StatementError } from "../../src/sinks/clickhouse/errors.js";
import { CLICKHOUSE_URL, clickhouseProxy } from "../support/clickhouse.js";
import { totalsIn } from "../support/events.js";
import { idsCsv, jsonLines, spawnCli } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { range } from "../support/wait.js";

test.each(CLICKHOUSE_URL ? ["embedded", "server"] : ["embedded"])(
  "1,200 columns with long names are stored, copied, reported and printed, %s",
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
    const job = localProject(
      {
        source: { type: "file", path: "rows.jsonl", schema: "wide.avsc" },
        sinks: [
          { type: "clickhouse", url: kind === "server" ? await clickhouseProxy(limited) : undefined },
          { type: "s3", path: "bucket", format: "avro" },
        ],
        report: { to: { path: "reports" } },
      },
      { "rows.jsonl": jsonl([row]), "wide.avsc": JSON.stringify({ type: "record", name: "wide", fields }) },
    );

    expect(await job.run()).toMatchObject({ ok: 1, finished: true });
    expect(Object.values(totalsIn(join(job.dir, "reports")))).toEqual([1]);
    const { stdout, stderr } = await spawnCli(["results", "pipeline.json"], { cwd: job.dir }).done;
    expect(jsonLines(stdout), stderr).toMatchObject([{ [names[1199]]: "x" }]);
  },
);

describe.skipIf(!CLICKHOUSE_URL)("a server that is too old is refused", () => {
  test.each([
    ["24.3.18.7", false],
    ["22.8.21.38", true],
  ])("at version %s", async (version, lacksSettings) => {
    const url = await clickhouseProxy(async ({ sql, settings, pass }) => {
      if (lacksSettings && settings.has("use_query_cache"))
        return { status: 404, body: "Code: 115. DB::Exception: Unknown setting use_query_cache. (UNKNOWN_SETTING)" };
      if (sql.includes("version()"))
        return { status: 200, body: (await pass()).body.toString().replace(/^[\d.]+/, version) };
      return undefined;
    });
    const job = localProject({ sinks: [{ type: "clickhouse", url }] }, { "rows.csv": idsCsv(1) });

    await expect(job.run()).rejects.toThrow(`has version ${version}, and rowcall needs 24.8 or later`);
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
