import { existsSync, readFileSync, renameSync, rmSync, truncateSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { audit, CLICKHOUSE_URL } from "../support/clickhouse.js";
import { spawnCli } from "../support/project.js";
import { until } from "../support/wait.js";
import { loggedJob, plain } from "./job.js";

const WHOLE = { results: 10, ids: 10, own: 10 };

describe.skipIf(!CLICKHOUSE_URL)("a fault of the log costs only repeated calls", () => {
  const flip = (path) => {
    const bytes = readFileSync(path);
    bytes[bytes.indexOf('{"id":"2"}') + 7] ^= 1;
    writeFileSync(path, bytes);
  };
  const eightDaysAgo = Date.now() / 1000 - 8 * 24 * 3600;

  test.each([
    ["a torn tail", (path) => truncateSync(path, readFileSync(path).length - 3), [5], undefined],
    ["an emptied file", (path) => truncateSync(path, 0), [0, 1, 2, 3, 4, 5], undefined],
    ["a flipped byte", flip, [2], /has damaged records .* No row is lost/],
    ["an unknown version", (path) => renameSync(path, path.replace(/v1$/, "v2")), [0, 1, 2, 3, 4, 5], /unknown format/],
    ["a log of over a week ago", (path) => utimesSync(path, eightDaysAgo, eightDaysAgo), [0, 1, 2, 3, 4, 5], undefined],
  ])("%s", async (name, spoil, repeated, warning) => {
    const job = await loggedJob(plain);
    await job.killAfter(6);
    spoil(job.files()[0]);
    await job.run();

    expect(job.called()).toEqual([...repeated, 6, 7, 8, 9].map((id) => `/${id}`));
    expect(await audit(job.name)).toEqual(WHOLE);
    expect(job.warnings()).toEqual(warning ? [expect.stringMatching(warning)] : []);
    // The release that wrote the file may still want it.
    expect(job.files()).toHaveLength(name === "an unknown version" ? 1 : 0);
  });

  test("a folder that is deleted while its answers are being taken", async () => {
    const answer = ({ id }) => void (id === "99" && rmSync(job.folder, { recursive: true, force: true }));
    const job = await loggedJob((url) => ({ ...plain(url), id: "id" }), { rows: 9, answer });
    await job.killAfter(6);
    job.write("rows.csv", readFileSync(join(job.dir, "rows.csv"), "utf8").replace("\n", "\n99\n"));
    await job.run();

    expect(job.called()).toHaveLength(10);
    expect(await audit(job.name)).toEqual(WHOLE);
    expect(job.warnings()).toEqual([]);
  });

  test("a folder that is deleted during a run, which makes it again", async () => {
    const answer = async ({ id }) => {
      if (id === "2") rmSync(job.folder, { recursive: true });
      if (id === "2") await new Promise((resolve) => setTimeout(resolve, 300));
      if (id === "5") await until(() => existsSync(job.folder));
    };
    const job = await loggedJob(plain, { answer });
    await job.run();
    expect(await audit(job.name)).toEqual(WHOLE);
  });

  test("a data folder that cannot be written, with one warning", async () => {
    const job = await loggedJob(plain);
    vi.stubEnv("ROWCALL_DATA_DIR", join(job.dir, "rows.csv"));
    await job.run();

    expect(await audit(job.name)).toEqual(WHOLE);
    expect(job.warnings()).toEqual([expect.stringMatching(/cannot be written: ENOTDIR.*ROWCALL_DATA_DIR/)]);
  });

  test("a disk that takes only a part of a write", async () => {
    const job = await loggedJob(plain, { answer: ({ id }) => ({ body: { id, more: "x".repeat(300) } }) });
    job.write("pipeline.json", job.config);
    const wrap = (command) => ["sh", "-c", 'trap "" XFSZ; ulimit -f 2; exec "$@"', "sh", ...command];
    const { code, stderr } = await spawnCli(["run", "pipeline.json"], { cwd: job.dir, wrap }).done;

    expect(code).toBe(0);
    expect(stderr.match(/cannot be written: EFBIG/g)).toHaveLength(1);
    expect(await audit(job.name)).toEqual(WHOLE);
  });

  test("more answers than max_size, of which the oldest are dropped", async () => {
    const answer = ({ id }) => ({ body: { id, more: "x".repeat(id === "8" ? 20_000 : 1500) } });
    const job = await loggedJob((url) => ({ ...plain(url), answer_log: { max_size: "8KB" } }), { answer });
    await job.killAfter(9, undefined, async () => {
      await job.run();
      expect(job.warnings()).toEqual([expect.stringContaining("has reached answer_log.max_size")]);
    });
    expect(job.content().length).toBeLessThanOrEqual(8192);
    await job.run({ answer_log: true });

    expect(job.called()).toEqual(["/0", "/1", "/2", "/3", "/8", "/9"]);
    expect(await audit(job.name)).toEqual(WHOLE);
  });
});

test.skipIf(!CLICKHOUSE_URL)("a slow row keeps no other row's answer in the log", async () => {
  const answer = async ({ id }) => {
    if (id === "0") await until(() => job.api.calls.length === 10 && job.api.inFlight === 1);
    if (id === "0") await until(async () => (await audit(job.name)).results === 9 && job.files().length === 0);
  };
  const job = await loggedJob((url) => ({ ...plain(url), concurrency: 2, checkpoint: { interval: "20ms" } }), {
    answer,
  });
  await job.run();
  expect(await audit(job.name)).toEqual(WHOLE);
});
