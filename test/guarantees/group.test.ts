import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { keysAreStable, repeated, startApi } from "../support/api.js";
import { audit, countResults, storedIds } from "../support/clickhouse.js";
import { createTopic, kafkaProject, NO_SERVERS } from "../support/kafka.js";
import { gate, until } from "../support/wait.js";

/** Answers so many calls in all, and holds the rest, so that each event of a test happens mid-run. */
function ration() {
  let allowed = 0;
  let served = 0;
  let next = gate();
  return {
    async handler() {
      while (served >= allowed) await next.opened;
      served++;
      await sleep(2);
    },
    allow(total) {
      allowed = total;
      next.open();
      next = gate();
    },
  };
}

describe.skipIf(NO_SERVERS)("a consumer group", () => {
  test("stores 50,000 rows once each while workers are killed, added and stopped", async () => {
    const topic = await createTopic(6);
    await topic.sendIds(50_000);
    const quota = ration();
    const api = await startApi(quota.handler);
    const pipeline = kafkaProject(topic, api);
    const reach = async (calls) => {
      quota.allow(calls + 4000);
      await until(() => api.calls.length >= calls);
    };

    const [first, second, third] = [pipeline.worker(), pipeline.worker(), pipeline.worker()];
    await until(() => [first, second, third].every((worker) => worker.partitions().length === 2));
    await reach(5000);
    await first.kill();
    const fourth = pipeline.worker();
    await until(() => fourth.partitions().length > 0);
    await reach(15_000);
    const stopped = second.kill("SIGTERM");
    await reach(24_000);
    expect((await stopped).code).toBe(0);
    const fifth = pipeline.worker();
    await reach(32_000);
    await third.kill();
    quota.allow(Number.POSITIVE_INFINITY);

    const ends = await topic.ends();
    await until(async () => String(await topic.committed(pipeline.name)) === String(ends), 500);
    expect(await audit(pipeline.name)).toEqual({ results: 50_000, ids: 50_000, own: 50_000 });
    expect(keysAreStable(api)).toBe(true);
    expect((await Promise.all([fourth.kill("SIGTERM"), fifth.kill("SIGTERM")])).map(({ code }) => code)).toEqual([
      0, 0,
    ]);
  });

  test("repeats no call when workers join and leave", async () => {
    const topic = await createTopic(4);
    await topic.sendIds(4000);
    let pace = 100;
    const api = await startApi(() => sleep(pace));
    const pipeline = kafkaProject(topic, api, { concurrency: 5, source: { session_timeout: "30s" } });

    const first = pipeline.worker();
    await until(() => api.calls.length > 100);
    const second = pipeline.worker();
    await until(() => second.storedRows() > 0);
    expect(first.partitions()).toHaveLength(2);
    const { code, summary } = await first.kill("SIGTERM");
    pace = 0;
    await until(async () => (await countResults(pipeline.name)) === 4000, 200);

    expect(code).toBe(0);
    expect(repeated(api)).toEqual([]);
    expect(summary.ok + (await second.kill("SIGTERM")).summary.ok).toBe(4000);
  });

  test("with no answer log, a kill repeats only calls that were not stored, with the same Idempotency-Key, and a rerun repeats none", async () => {
    const topic = await createTopic(2);
    await topic.sendIds(3000);
    const quota = ration();
    const api = await startApi(quota.handler);
    const pipeline = kafkaProject(topic, api, { checkpoint: { rows: 1000, interval: "1h" }, answer_log: false });

    const worker = pipeline.worker();
    quota.allow(2600);
    await until(() => api.calls.length === 2640 && worker.storedRows() >= 2000);
    await worker.kill();
    const stored = await storedIds(pipeline.name);
    const unstored = [...api.counts.keys()].filter((id) => !stored.has(id));
    quota.allow(Number.POSITIVE_INFINITY);
    expect((await pipeline.run("--to-end")).code).toBe(0);

    expect(unstored.length).toBeGreaterThanOrEqual(40);
    expect(repeated(api)).toEqual(unstored);
    expect(keysAreStable(api)).toBe(true);
    expect(await audit(pipeline.name)).toEqual({ results: 3000, ids: 3000, own: 3000 });

    const calls = api.calls.length;
    expect((await pipeline.run("--to-end")).summary).toMatchObject({ rows: 0, finished: true });
    await topic.admin((admin) => admin.deleteGroups([pipeline.name]));
    expect((await pipeline.run("--to-end")).summary).toMatchObject({ rows: 3000, skipped: 3000 });
    expect(api.calls.length).toBe(calls);
  });

  test("a worker that was frozen past its session doubles nothing when it wakes", async () => {
    const topic = await createTopic(1);
    await topic.sendIds(300);
    const thaw = gate();
    let frozen = true;
    const api = await startApi(async () => {
      if (!frozen) return undefined;
      await thaw.opened;
      return { status: 400 };
    });
    const pipeline = kafkaProject(topic, api);

    const sleeper = pipeline.worker();
    await until(() => api.inFlight === 20);
    sleeper.signal("SIGSTOP");
    frozen = false;
    expect((await pipeline.run("--to-end")).summary.ok).toBe(300);
    thaw.open();
    // The answers must be there when it wakes, or its drain could end without them.
    await until(() => api.inFlight === 0);
    sleeper.signal("SIGCONT");
    await until(() => !sleeper.running || (sleeper.storedRows() >= 20 && /giving up partitions/.test(sleeper.stderr)));
    expect(await sleeper.kill("SIGTERM"), sleeper.stderr).toMatchObject({ code: 0, summary: { failed: 20 } });

    expect(await audit(pipeline.name)).toEqual({ results: 300, ids: 300, own: 300 });
    expect(await topic.committed(pipeline.name)).toEqual([300]);
  });

  test("with --to-end, a worker whose own partitions are done takes over from one that dies", async () => {
    const topic = await createTopic(2);
    await topic.sendIds(200);
    const release = gate();
    const api = await startApi(async ({ id }) => void (id < 2 && (await release.opened)));
    const pipeline = kafkaProject(topic, api);

    const [doomed, survivor] = [pipeline.worker("--to-end"), pipeline.worker("--to-end")];
    await until(() => doomed.partitions().length === 1 && survivor.partitions().length === 1);
    await doomed.kill();
    release.open();

    expect((await survivor.done).code).toBe(0);
    expect(await audit(pipeline.name)).toEqual({ results: 200, ids: 200, own: 200 });
  });
});
