import { describe, expect, test } from "vitest";
import { startApi } from "../support/api.js";
import { layoutFaults, NO_CHROMIUM, openPage } from "../support/browser.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { idsTable, MARIADB, MYSQL, POSTGRESQL } from "../support/databases.js";
import { idsCsv, project, spawnCli } from "../support/project.js";
import { localProject } from "../support/run.js";
import { forever, range, until } from "../support/wait.js";

const HOSTILE = '<img src=x onerror="document.title=1">';
const SERVER = { type: "clickhouse", url: CLICKHOUSE_URL };
const addressIn = (text) => /http:\/\/127\.0\.0\.1:\d+/.exec(text)?.[0];
const statusAt = async (url) => (await fetch(`${url}/status`)).json();

test.skipIf(NO_CHROMIUM)(
  "the page shows a file's progress and why rows failed, on a desktop and on a phone",
  async () => {
    const api = await startApi(({ id }) => {
      if (id >= 60) return forever;
      if (id % 10 === 1) return { status: 422, body: { message: `postcode X${id} is not valid` } };
      if (id === "2")
        return {
          status: 400,
          body: { error: `${HOSTILE} see https://example.com/documentation/errors?token=${"Ab".repeat(60)}` },
        };
      return undefined;
    });
    const rows = range(100).map(
      (id) => `${id},${id === 3 ? "" : `customer${id}@internationalisation.example`},${HOSTILE.replaceAll('"', "")}`,
    );
    const pipeline = project(
      {
        name: "enrich_customer_addresses_with_coordinates",
        where: 'row.id != "4"',
        request: { url: `${api.url}/{email}/{id}`, timeout: "10m" },
        checkpoint: { interval: "20ms" },
      },
      { "rows.csv": `id,email,note\n${rows.join("\n")}\n` },
    );
    const worker = pipeline.worker("--port", "0");
    await until(() => worker.storedRows() === 59);
    const { page, errors } = await openPage(addressIn(worker.stderr));

    await page.getByText("60 of 100 rows (60%)").waitFor();
    expect(await page.locator("#left, #outcomes").allTextContents()).toEqual([
      expect.stringMatching(/^about \d+ (s|min) left$/),
      expect.stringMatching(/^51\sok, 8\sfailed, 1\sfiltered$/),
    ]);
    await page.locator("#reasons li").first().waitFor();
    expect(await page.locator("#reasons li").allTextContents()).toEqual([
      expect.stringMatching(/^6 rowsHTTP 422.*: postcode … is not validSample row: \{"id":"1",.*postcode X1 is/),
      expect.stringContaining(`1 rowHTTP 400 Bad Request: ${HOSTILE}`),
      expect.stringMatching(/^1 rowthe field "email".*Its error: line 5: /),
    ]);
    expect(await page.locator("img").count()).toBe(0);
    for (const width of [1000, 375, 320]) {
      await page.setViewportSize({ width, height: 800 });
      expect(await page.evaluate(layoutFaults), `at ${width} px`).toEqual([]);
      if (process.env.SCREENSHOTS)
        await page.screenshot({ path: `${process.env.SCREENSHOTS}/${width}.png`, fullPage: true });
    }
    expect(errors).toEqual([]);

    // A dashboard of its own reads through the run, and then by itself.
    const apart = spawnCli(["dashboard", "pipeline.json", "--port", "0"], { cwd: pipeline.dir });
    const url = await until(() => addressIn(apart.stdout));
    await until(async () => (await statusAt(url)).failure_reasons?.failed === 8);
    await worker.kill();
    expect((await pipeline.cli("status")).stdout).toMatch(
      /reasons .* of 8 failed\n +6 +HTTP 422.*postcode … is not valid\n +such as \{"id":"1"/,
    );
  },
);

describe.skipIf(!CLICKHOUSE_URL)("on a ClickHouse server", () => {
  test.each([undefined, "id"])(
    "reasons leave out mended rows, and come from the body in old results (id: %s)",
    async (id) => {
      const api = await startApi((call) => ({ status: 422, body: { error: call.id < 3 ? "no postcode" : "too old" } }));
      const pipeline = localProject(
        { id, request: { url: `${api.url}/{id}` }, sinks: [SERVER] },
        { "rows.csv": idsCsv(6) },
      );
      await pipeline.run();
      const raw = `${pipeline.name}_raw`;
      await query(
        `ALTER TABLE ${raw} UPDATE error = 'HTTP 422 Unprocessable Entity' WHERE source_offset != 0 SETTINGS mutations_sync = 1`,
      );
      await query(`SYSTEM STOP MERGES ${raw}`);
      await query(
        `INSERT INTO ${raw} SELECT * REPLACE (true AS ok, NULL AS error_kind) FROM ${raw} WHERE source_offset = 3`,
      );

      const { summary } = await spawnCli(["status", "pipeline.json", "--json"], { cwd: pipeline.dir }).done;
      expect(summary.failure_reasons).toMatchObject({
        failed: 5,
        is_partial: false,
        reasons: [
          {
            rows: 3,
            kind: "http",
            reason: "HTTP 422 Unprocessable Entity: no postcode",
            sample: { row: '{"id":"0"}' },
          },
          { rows: 2, reason: "HTTP 422 Unprocessable Entity: too old", sample: { offset: 4 } },
        ],
      });
    },
  );

  test.each([POSTGRESQL, MYSQL, MARIADB].filter(({ url }) => url))(
    "a table of $name has a total before it is read",
    async (database) => {
      const api = await startApi(() => forever);
      const { source, run } = await idsTable(database, 20_000);
      await run(database === POSTGRESQL ? "ANALYZE $T" : "ANALYZE TABLE $T");
      const config = { source, request: { url: `${api.url}/{id}` }, sinks: [SERVER], drain_timeout: "1ms" };
      const pipeline = localProject({ ...config, monitor: { port: 0 } });
      pipeline.start();
      await until(() => api.calls.length > 0);
      const { progress } = await statusAt(pipeline.logs.find(({ url }) => url).url);
      expect(progress).toMatchObject({ done: 0, seconds_left: null });
      expect(Math.abs(progress.total - 20_000)).toBeLessThan(5000);
    },
  );
});
