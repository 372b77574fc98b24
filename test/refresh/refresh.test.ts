import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { CLICKHOUSE } from "../replay/job.js";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { project, tempDir } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { rowsIn } from "../support/s3.js";
import { range, until } from "../support/wait.js";
import { cityApi, currentOf, people, rowsOf, spelled } from "./people.js";

const keysOf = (api) => api.calls.map(({ key }) => key);

test.for([
  [{ id: undefined }, 'needs "id"'],
  [{ refresh: {} }, 'needs "changed: true"'],
  [{ refresh: { after: "1d" }, request: undefined }, "no request to send again"],
  [
    { sinks: [{ type: "clickhouse" }, { type: "iceberg", table: "a.b.c", path: "lake", strategy: "merge_insert" }] },
    "merge_insert never replaces a row",
  ],
  [
    {
      request: undefined,
      fields: { id: "row.id.trim()" },
      sinks: [{ type: "clickhouse" }, { type: "iceberg", table: "a.b.c", path: "lake" }],
    },
    'by the computed id "id"',
  ],
])("refuses %j", async ([changes, message]) => {
  const config = { id: "id", refresh: { changed: true }, request: { url: "http://127.0.0.1:1/{id}" }, ...changes };
  await expect(localProject(config, { "rows.csv": "id\n1\n" }).run()).rejects.toThrow(message);
});

describe.skipIf(!CLICKHOUSE_URL)("refresh of a file", () => {
  test("calls a row whose request changed, updates one whose other values did, and leaves the rest", async () => {
    const api = await cityApi();
    const objects = { type: "s3", path: tempDir() };
    const columns = { label: "row.note + string(response.body.nth)" };
    const { runWith, stored, name, change } = people(api, { columns, sinks: [CLICKHOUSE, objects] });
    expect(await runWith("1a 2a 3a")).toMatchObject({ ok: 3, refreshed: 0, updated: 0 });
    api.fresh();
    const fetchedAt = () => query(`SELECT fetched_at FROM ${name} WHERE id = 2`);
    const before = await fetchedAt();

    const summary = await runWith("4a 3a 1b 2a-x");
    expect(summary).toMatchObject({ rows: 4, ok: 2, refreshed: 1, skipped: 2, updated: 1, outdated: 0 });
    expect(api.fresh()).toBe("1b 4a");
    expect(await stored()).toBe("1b 2a-x 3a 4a");
    expect(await query(`SELECT label FROM ${name} WHERE id = 2`)).toEqual([{ label: "x1" }]);
    expect(await fetchedAt()).toEqual(before);

    expect(await runWith("4a 3a 1b 2a-x")).toMatchObject({ skipped: 4, updated: 0, calls: 0 });
    expect(await rowsIn(objects.path)).toHaveLength(6);
    expect(spelled(currentOf(await rowsIn(objects.path)))).toBe("1b 2a-x 3a 4a");

    change({ request: { url: `${api.url}/{id}{city}`, timeout: "5s" } });
    expect(await runWith("4a 3a 1b 2a-x")).toMatchObject({ calls: 0 });
    change({ request: { url: `${api.url}/v2/{id}{city}` } });
    expect(await runWith("4a 3a 1b 2a-x")).toMatchObject({ refreshed: 4 });
  });

  test("gives A, B and A again three keys, and keeps one key through retries", async () => {
    const api = await cityApi(({ id, nth }) => (id === "1b" && nth === 1 ? { status: 503 } : undefined));
    const request = { url: `${api.url}/{id}{city}`, middleware: [{ type: "retry", delay: "2ms" }] };
    const { runWith, name } = people(api, { request });
    for (const row of ["1a", "1b", "1a"]) await runWith(row);
    const keys = keysOf(api);
    expect(keys.map((key) => keys.indexOf(key))).toEqual([0, 1, 1, 3]);
    expect(await query(`SELECT response_body FROM ${name}`)).toEqual([{ response_body: '{"nth":2}' }]);
  });

  test("keeps a success whose refresh fails, says so, and tries again with the same key", async () => {
    const api = await cityApi();
    const objects = { type: "s3", path: tempDir() };
    const { runWith, stored, merge, warnings } = people(api, { sinks: [CLICKHOUSE, objects] });
    await runWith("1a 2a");
    api.failing.add("1b").add("2b");
    const failed = await runWith("1b 2b");
    expect(failed).toMatchObject({ failed: 2, failed_refreshes: 2, outdated: 2, stored_failures: 0 });
    expect(warnings().join()).toMatch(/line 1 failed, and keeps its earlier result: GET \S+1b: HTTP 404/);
    await merge();
    expect(await stored()).toBe("1a 2a");
    expect(await rowsIn(objects.path)).toHaveLength(2);

    api.failing.clear();
    api.fresh();
    expect(await runWith("1b 2a")).toMatchObject({ refreshed: 1, failed_refreshes: 0, outdated: 0, updated: 0 });
    expect(api.fresh()).toBe("1b");
    expect(new Set(api.calls.filter(({ id }) => id === "1b").map(({ key }) => key)).size).toBe(1);
    expect(spelled(await rowsIn(objects.path))).toBe("1a 1b 2a");
  });

  test("replaces a failure only when its request changes, and replays it with its latest values and its key", async () => {
    const api = await cityApi();
    const { runWith, stored, replay } = people(api);
    api.failing.add("1a").add("2a");
    await runWith("1a 2a");
    api.fresh();
    expect(await runWith("1b 2a-x")).toMatchObject({ refreshed: 1, updated: 1, stored_failures: 1 });
    expect(api.fresh()).toBe("1b");
    api.failing.clear();
    await replay({ failed: true });
    expect(await stored()).toBe("1b 2a-x");
    expect(new Set(api.calls.filter(({ id }) => id === "2a").map(({ key }) => key)).size).toBe(1);
  });

  test("pays once for an answer that fails in a column, and uses it when the column is corrected", async () => {
    const api = await cityApi(({ id }) => ({ body: { n: id === "1b" ? "$2" : "1" } }));
    const { runWith, change, name } = people(api, { columns: { n: "int(response.body.n)" } });
    await runWith("1a");
    expect(await runWith("1b")).toMatchObject({ calls: 1, failed_refreshes: 1 });
    expect(await runWith("1b")).toMatchObject({ calls: 0, failed_refreshes: 1 });
    change({ columns: { n: 'int(response.body.n.replace("$", ""))' } });
    expect(await runWith("1b")).toMatchObject({ calls: 0, refreshed: 1 });
    expect(await query(`SELECT city, n FROM ${name}`)).toEqual([{ city: "b", n: 2 }]);
  });

  test("calls a result that is too old, whatever was updated since", async () => {
    const api = await cityApi();
    const { runWith, age, stored, change } = people(api, { refresh: { after: "30d" } });
    await runWith("1a 2a");
    await age(20);
    expect(await runWith("1b 2a 3a")).toMatchObject({ calls: 1, outdated: 1, updated: 0 });
    change({ refresh: { after: "30d", changed: true } });
    expect(await runWith("1a 2a-x 3a")).toMatchObject({ calls: 0, updated: 1 });
    await age(11);
    api.fresh();
    expect(await runWith("1a 2a-x 3a")).toMatchObject({ refreshed: 2, skipped: 1 });
    expect(api.fresh()).toBe("1a 2a");
    expect(new Set(keysOf(api)).size).toBe(5);
    expect(await runWith("1a 2a-x 3a")).toMatchObject({ calls: 0 });
    expect(await stored()).toBe("1a 2a-x 3a");
  });

  test("goes by an id's last row in the last file, and pays for no other", async () => {
    const api = await cityApi();
    const { run, write, dir, stored } = people(api, { source: { type: "file", path: "days", schema: "row.avsc" } });
    mkdirSync(join(dir, "days"));
    write("days/1.jsonl", jsonl(rowsOf("1a 2a 1b 3a")));
    await run();
    expect(api.fresh()).toBe("1b 2a 3a");
    write("days/2.jsonl", jsonl(rowsOf("2b 3a-x")));
    await run();
    expect(await run()).toMatchObject({ rows: 6, skipped: 6, updated: 0 });
    expect(api.fresh()).toBe("2b");
    expect(await stored()).toBe("1b 2b 3a-x");
  });

  test("takes over results that were stored without refresh, with or without a hash", async () => {
    const api = await cityApi();
    const objects = { type: "s3", path: tempDir() };
    const request = { url: `${api.url}/{id}`, method: "POST", body: { city: "{city}" } };
    const { runWith, change, stored, name } = people(api, {
      refresh: undefined,
      request,
      sinks: [CLICKHOUSE, objects],
    });
    expect(await runWith("1a 2a 3a 4a 5a 6a")).not.toHaveProperty("refreshed");
    await query(`ALTER TABLE ${name}_raw UPDATE _rowcall_request = '' WHERE id > 3 SETTINGS mutations_sync = 1`);
    api.fresh();
    change({ refresh: { changed: true } });
    for (const updated of [2, 0]) expect(await runWith("1b 2a-x 3a 4b 5a-x 6a")).toMatchObject({ updated });
    expect(api.fresh()).toBe("1 4");
    expect(await stored()).toBe("1b 2a-x 3a 4b 5a-x 6a");
    expect(await rowsIn(objects.path)).toHaveLength(10);
  });

  test("compares rows with the objects, where ClickHouse has lost its results", async () => {
    const api = await cityApi();
    const objects = { type: "s3", path: tempDir() };
    const { runWith, stored, name } = people(api, { sinks: [CLICKHOUSE, objects] });
    await runWith("1a 2a 3a 4a");
    await query(`TRUNCATE TABLE ${name}_raw`);
    api.fresh();
    api.failing.add("4b");
    await runWith("1b 2a-x 3a 4b");
    expect(api.fresh()).toBe("1b 4b");
    expect(await stored()).toBe("1b 2a-x 3a 4a");
    expect(spelled(currentOf(await rowsIn(objects.path)))).toBe("1b 2a-x 3a 4a");
  });

  test("copies changed rows again where there is no request, and keeps a row that no longer fits", async () => {
    const { runWith, run, write, stored } = people(undefined);
    await runWith("1a 2a 3a");
    write("rows.jsonl", jsonl([...rowsOf("1a-x 2a"), { id: 3, city: null }]));
    expect(await run()).toMatchObject({ refreshed: 1, skipped: 1, failed_refreshes: 1 });
    expect(await stored()).toBe("1a-x 2a 3a");
  });

  test("sends only the changed rows in a batch, under a new key", async () => {
    const api = await startApi(({ body }) => ({ body: JSON.parse(body) }));
    const request = { url: api.url, method: "POST", body: { to: "{id}{city}" }, batch: { size: 10 } };
    const { runWith, stored } = people(api, { request });
    for (const rows of ["1a 2a", "1b 2b 3a", "1a 2a 3a-x"]) await runWith(rows);
    const sent = api.calls.map(({ body }) => JSON.parse(body).map(({ to }) => to));
    expect(sent.join(" ")).toBe("1a,2a 1b,2b,3a 1a,2a");
    expect(new Set(keysOf(api)).size).toBe(3);
    expect(await stored()).toBe("1a 2a 3a-x");
  });

  test("calls every request of a list and every page again, and updates a row from all its responses", async () => {
    const api = await startApi(({ url }) => ({ body: { items: /page=3/.test(url) ? [] : [1], word: "hi" } }));
    const request = [
      { name: "first", url: `${api.url}/first/{id}` },
      { name: "list", url: `${api.url}/{first.body.word}/{city}`, paginate: { type: "page", items: "items" } },
    ];
    const columns = { label: "responses.first.body.word + row.note + string(size(response.body))" };
    const { runWith, name } = people(api, { request, columns });
    await runWith("1a 2a");
    expect(await runWith("1b 2a-x")).toMatchObject({ calls: 4, refreshed: 1, updated: 1 });
    expect(await query(`SELECT label FROM ${name} ORDER BY id`)).toEqual([{ label: "hi2" }, { label: "hix2" }]);
    expect(new Set(keysOf(api)).size).toBe(12);
  });

  test("takes turns with replays, each replacing the other's result", async () => {
    const api = await cityApi();
    const { runWith, replay, write, stored, name } = people(api);
    for (const rows of ["1a 2a", "1b 2a", "1c 1d 2a"]) await runWith(rows);
    api.fresh();
    const force = { from: "0", force: true, bounds: { from: { offset: 0 } } };
    expect(await replay({ ...force, dry: true })).toMatchObject({ calls: 2 });
    await replay(force);
    expect(api.fresh()).toBe("1d 2a");
    expect(await runWith("1e 2a")).toMatchObject({ calls: 1 });
    write("rows.jsonl", jsonl(rowsOf("1e 2b")));
    expect(await replay({ outdated: true })).toMatchObject({ calls: 1 });
    expect(await runWith("1e 2b")).toMatchObject({ calls: 0, updated: 0 });
    expect(await stored()).toBe("1e 2b");
    expect(new Set(keysOf(api)).size).toBe(api.calls.length);
    expect(await query(`SELECT count() AS n FROM ${name}`)).toEqual([{ n: 2 }]);
  });

  test("calls no more than --limit, and goes on in the next run", async () => {
    const { runWith, stored } = people(await cityApi());
    await runWith("1a 2a 3a");
    expect(await runWith("1a-x 2b 3b", { limit: 1 })).toMatchObject({ calls: 1, updated: 1, reached: "limit" });
    expect(await runWith("1a-x 2b 3b")).toMatchObject({ calls: 1, updated: 0 });
    expect(await stored()).toBe("1a-x 2b 3b");
  });

  test("takes no answer from the log that an earlier version of the row has left there", async () => {
    // The stalled row keeps the log from being dropped.
    const api = await cityApi(({ id }) => (id === "9z" ? "handled" : undefined));
    const own = people(api, { concurrency: 2 });
    const source = { type: "file", path: join(own.dir, "rows.jsonl") };
    const [folder, stored] = [tempDir(), () => query(`SELECT response_body FROM ${own.name}`)];
    const killAfter = async (rows, interval, condition, ROWCALL_DATA_DIR = folder) => {
      own.write("rows.jsonl", jsonl(rowsOf(rows)));
      const worker = project({ ...own.config, source, checkpoint: { interval } }, {}, { ROWCALL_DATA_DIR }).worker();
      await until(() => condition(worker));
      await worker.kill();
    };
    await killAfter("9z 1a 2a", "1h", () => api.counts.has("2a"));
    await killAfter("9z 1b", "20ms", (worker) => worker.storedRows() === 1, tempDir());
    await killAfter("9z 1a", "20ms", (worker) => worker.storedRows() === 1);
    expect(await stored()).toEqual([{ response_body: '{"nth":2}' }]);
  });

  test("repeats only the call in flight after a kill, and an export marks the row whose refresh failed", async () => {
    let isStalled = true;
    const api = await cityApi(({ id }) => (isStalled && id === "9b" ? "handled" : undefined));
    const rows = (city) => jsonl(range(10).map((id) => ({ id, city })));
    const { worker, run, cli, dir } = project(
      {
        source: { type: "file", path: "rows.jsonl" },
        ...{ id: "id", refresh: { changed: true }, concurrency: 1, checkpoint: { interval: "1h" } },
        request: { url: `${api.url}/{id}{city}` },
      },
      { "rows.jsonl": rows("a") },
    );
    await run();
    writeFileSync(join(dir, "rows.jsonl"), rows("b"));
    const killed = worker();
    await until(() => api.counts.has("9b"));
    await killed.kill();
    api.fresh();

    isStalled = false;
    api.failing.add("9b");
    const { stderr } = await cli("run", "--output", "out.jsonl");
    expect(api.fresh()).toBe("9b");
    expect(new Set(keysOf(api)).size).toBe(20);
    expect(stderr).toMatch(/the refresh of 1 row has failed.*HTTP 404/);
    const errors = readFileSync(join(dir, "out.jsonl"), "utf8")
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line).rowcall_error);
    expect(errors.filter(Boolean)).toEqual([expect.stringMatching(/^outdated/)]);
  });
});
