import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { keysAreStable, repeated, startApi } from "../support/api.js";
import { idsCsv, project } from "../support/project.js";
import { forever, gate, range, until } from "../support/wait.js";

const fileProject = (api, rows, config = {}) =>
  project({ request: { url: `${api.url}/rows/{id}`, timeout: "10m" }, ...config }, { "rows.csv": rows });

describe("a file on the embedded default", () => {
  test("a kill repeats exactly the calls in flight, with the same Idempotency-Key, and a rerun repeats none", async () => {
    const api = await startApi(({ id, nth }) =>
      nth === 1 && (id === "0" || (id >= 2600 && id < 2619)) ? forever : undefined,
    );
    const pipeline = fileProject(api, idsCsv(3000), { checkpoint: { rows: 1100, interval: "1h" } });

    const worker = pipeline.worker();
    await until(() => api.calls.length === 2619 && worker.storedRows() >= 2000);
    await worker.kill();
    const stored = new Set((await pipeline.results()).map(({ input }) => JSON.parse(input).id));
    const unstored = [...api.counts.keys()].filter((id) => !stored.has(id));

    expect((await pipeline.run()).summary).toMatchObject({ rows: 3000, skipped: stored.size, finished: true });
    expect(unstored.length).toBeGreaterThan(20);
    expect(repeated(api).sort()).toEqual([0, ...range(19, 2600)].map(String));
    expect(keysAreStable(api)).toBe(true);
    expect((await pipeline.results()).map(({ response_body }) => Number(JSON.parse(response_body).id))).toEqual(
      range(3000),
    );

    const calls = api.calls.length;
    expect((await pipeline.run()).summary).toMatchObject({ rows: 3000, skipped: 3000, calls: 0 });
    expect(api.calls.length).toBe(calls);
  });

  test.each(["SIGTERM", "SIGINT", "SIGHUP"])(
    "%s finishes the calls under way, and the rerun repeats none",
    async (signal) => {
      const release = gate();
      const api = await startApi(async ({ id }) => void (id >= 500 && (await release.opened)));
      const pipeline = fileProject(api, idsCsv(1000), { checkpoint: { interval: "1h" } });

      const worker = pipeline.worker();
      await until(() => api.calls.length === 520);
      worker.signal(signal);
      await until(() => worker.stderr.includes(signal));
      release.open();

      expect(await worker.done).toMatchObject({ code: 1, summary: { ok: 520, finished: false } });
      expect(await pipeline.run()).toMatchObject({ code: 0, summary: { ok: 480, skipped: 520 } });
      expect(repeated(api)).toEqual([]);
    },
  );

  test("a second signal gives up a call that hangs, and still stores what finished", async () => {
    const api = await startApi(({ id }) => (id === "0" ? forever : undefined));
    const pipeline = fileProject(api, idsCsv(50), { checkpoint: { interval: "1h" }, drain_timeout: "1h" });

    const worker = pipeline.worker();
    await until(() => api.calls.length === 50);
    // A signal that came while the process exits would kill it.
    await until(() => worker.storedRows() > 0 || !worker.signal("SIGINT"), 300);

    expect(await worker.done).toMatchObject({ code: 1, summary: { ok: 49, failed: 0 } });
  });

  test("tomorrow's file of the same name is not mistaken for work done", async () => {
    const api = await startApi();
    const pipeline = fileProject(api, "id\na\nb\n");
    await pipeline.run();
    writeFileSync(join(pipeline.dir, "rows.csv"), "id\na\nc\nd\n");

    expect((await pipeline.run()).summary).toMatchObject({ ok: 2, skipped: 1 });
    expect(api.calls.map(({ id }) => id).sort()).toEqual(["a", "b", "c", "d"]);
  });

  test("with id, each id is called once, wherever and however often it appears", async () => {
    const api = await startApi();
    const rows = range(4500).map((n) => `${n % 300},note ${n}`);
    const pipeline = fileProject(api, `id,note\n${rows.join("\n")}\n,no id\n`, { id: ["id"] });

    expect((await pipeline.run()).summary).toMatchObject({ rows: 4501, ok: 300, failed: 1, skipped: 4200 });
    writeFileSync(join(pipeline.dir, "rows.csv"), "id,note\nnew,\n299,moved\n");
    expect((await pipeline.run()).summary).toMatchObject({ ok: 1, skipped: 1 });
    expect(api.calls.length).toBe(301);
    expect(await pipeline.results()).toHaveLength(302);
  });
});
