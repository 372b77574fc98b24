// biome-ignore-all lint/suspicious/noThenProperty: a config key
import { describe, expect, test } from "vitest";
import { Secrets } from "../../../src/core/secrets.js";
import { unlimitedSlot } from "../../../src/http/exchange.js";
import { poll } from "../../../src/http/layers/poll.js";
import { job } from "../../replay/job.js";
import { keysAreStable, startApi } from "../../support/api.js";
import { CLICKHOUSE_URL, countResults } from "../../support/clickhouse.js";
import { QUICK_RETRY, runRows, startRows } from "../../support/in-process.js";
import { idsCsv, project } from "../../support/project.js";
import { virtualClock } from "../../support/virtual-clock.js";
import { range, until } from "../../support/wait.js";

const RUNNING = { body: { state: "running" } };
const polled = (rule = {}) => ({
  response: { rules: [{ when: 'response.body.state == "running"', then: "poll", wait: "2ms", ...rule }] },
});
const to = (api, rule = {}, more = {}) => ({ request: { url: `${api.url}/{id}`, ...polled(rule), ...more } });
const doneAt = (count) => (call) => (call.nth < count ? RUNNING : undefined);

/** Submits to /v1/submit/sID, and polls the job that the answer names. */
const submitThen = (api, url = "{+submit.headers.location}", rule = {}, more = {}) => ({
  request: [
    { name: "submit", method: "POST", url: `${api.url}/v1/submit/s{id}` },
    { name: "job", url, ...polled(rule), ...more },
  ],
});
const jobs = (answer) => (call) =>
  call.method === "POST" ? { status: 202, headers: { location: `/jobs/${call.id.slice(1)}` } } : answer(call);

describe("the waits", () => {
  /** When a job that never finishes is asked, and how it ends. The `nth` call takes `queuedMs(nth)` in inner layers. */
  async function timesOf(verdict, queuedMs = (_) => 0) {
    const [clock, times] = [virtualClock(), []];
    const { signal } = new AbortController();
    const judge = () => ({ action: "poll", decidedBy: "response.rules.0", ...verdict });
    const request = { signal, slot: unlimitedSlot(signal), callStats: { latencyMs: 0 } };
    const done = poll({ judge, clock, secrets: new Secrets() })(request, async () => {
      times.push(clock.now());
      await new Promise((resolve) => clock.after(queuedMs(times.length), resolve));
      return { status: 200, statusText: "OK", headers: {}, body: Buffer.from(`{"done":${times.length}}`) };
    });
    await clock.run(1e9);
    return { times, response: await done };
  }

  test("end with a last poll at the deadline, and keep its answer", async () => {
    const { times, response } = await timesOf({ waitMs: 4000, deadlineMs: 10_000 });
    expect(times).toEqual([0, 4000, 8000, 10_000]);
    expect(String(response.body)).toBe('{"done":4}');
    expect(response.failure.message).toMatch(/not finished within response.rules.0.deadline \(10 s\).*"done":4/);
  });

  test.each([undefined, 0])("grow up to 30 s where the wait is %s", async (waitMs) => {
    const { times } = await timesOf({ waitMs, deadlineMs: 900_000 });
    const waits = times.slice(1).map((time, at) => time - times[at]);
    expect(waits.slice(0, 3)).toEqual([500, 750, 1125]);
    expect(Math.max(...waits)).toBeCloseTo(30_000);
  });

  test("leave an outage out of the deadline", async () => {
    const { times } = await timesOf({ waitMs: 1000, deadlineMs: 3000 }, (nth) => (nth === 2 ? 60_000 : 0));
    expect(times).toEqual([0, 1000, 62_000, 63_000]);
  });
});

describe("a polled request", () => {
  test("uses no attempt, and keeps its Idempotency-Key", async () => {
    const api = await startApi((call) => (call.nth % 2 === 1 ? { status: 500 } : doneAt(8)(call)));
    const more = { middleware: [{ ...QUICK_RETRY, attempts: 2 }], circuit_breaker: false };

    expect(await runRows(1, to(api, {}, more))).toMatchObject([{ ok: true, attempts: 8, response_body: '{"id":"0"}' }]);
    expect(keysAreStable(api)).toBe(true);
  });

  test("holds no slot, and jobs that never finish do not keep new rows out", async () => {
    const api = await startApi(() => RUNNING);
    const run = await startRows(40, { ...to(api, { wait: "1ms" }), concurrency: 1 });
    await until(() => api.counts.size === 40);

    expect(api.peak).toBe(1);
    expect(api.calls.findIndex(({ nth }) => nth === 2)).toBeLessThan(30);
    expect(run.stored).toEqual([]);
  });

  test("fails at its deadline with the last answer", async () => {
    const api = await startApi(() => RUNNING);
    expect(await runRows(1, to(api, { deadline: "10ms" }))).toMatchObject([
      { ok: false, error_kind: "timeout", http_status: 200, response_body: '{"state":"running"}' },
    ]);
  });

  test.each([
    ["a throttle", { status: 429, headers: { "retry-after": "0.2" } }],
    ["an outage", { status: 503 }],
  ])("outlasts %s that is longer than its deadline", async (_, refusal) => {
    const resumed = new Set();
    let refusedAt: number | undefined;
    const api = await startApi(({ nth, id }) => {
      if (nth === 1) return RUNNING;
      refusedAt ??= Date.now();
      if (Date.now() - refusedAt < 1100) return refusal;
      // A job that is still running after the pause would fail now, if the pause had counted.
      return resumed.has(id) ? undefined : resumed.add(id) && RUNNING;
    });
    expect((await runRows(8, to(api, { deadline: "1s" }))).map(({ error }) => error)).toEqual(range(8).map(() => null));
  });

  test.each([
    [{ order: "partition" }, "0 0 0 1 1 1 2 2 2"],
    [{ order: "key", key: "k" }, "0 0 0 1 1 1 2 2 2"],
  ])("keeps %j", async (config, calls) => {
    const api = await startApi(doneAt(3));
    await runRows(
      range(3).map((id) => ({ id, k: "a" })),
      { ...to(api), ...config },
    );
    expect(api.calls.map(({ id }) => id).join(" ")).toBe(calls);
  });

  test("is shared through the cache, which keeps only the last answer", async () => {
    const api = await startApi(doneAt(3));
    const results = await runRows(
      range(4).map(() => ({ id: 0 })),
      { ...to(api, {}, { cache: true }), concurrency: 1 },
    );
    expect(results.map((one) => one.response_body)).toEqual(range(4).map(() => '{"id":"0"}'));
    expect(api.calls).toHaveLength(3);
  });

  test("may be each page of a list, under a rate limit", async () => {
    const api = await startApi(({ nth }) => (nth % 2 === 1 ? RUNNING : { body: nth < 6 ? [nth] : [] }));
    const more = { paginate: { type: "page" }, middleware: [{ type: "rate_limit", per_second: 500 }] };
    expect(await runRows(1, to(api, {}, more))).toMatchObject([{ ok: true, response_body: "[2,4]", attempts: 6 }]);
  });

  test("may be a batch, which is not halved at the deadline", async () => {
    const api = await startApi(({ nth, body, url }) => (nth < 3 || url === "/never" ? RUNNING : { body }));
    const batched = (path, rule) => ({ request: { url: api.url + path, batch: { size: 4 }, ...polled(rule) } });

    expect(await runRows(4, batched("/b"))).toMatchObject(range(4).map((id) => ({ response_body: `{"id":${id}}` })));
    expect(await runRows(4, batched("/never", { deadline: "5ms" }))).toMatchObject(
      range(4).map(() => ({ error_kind: "timeout" })),
    );
    expect(new Set(api.calls.map(({ body }) => body)).size).toBe(1);
  });

  test("is left at once by a stop, with no result", async () => {
    const api = await startApi(() => RUNNING);
    const run = await startRows(3, to(api, { wait: "10m" }));
    await until(() => api.calls.length === 3);
    run.stop(3_600_000);
    expect(await run.done).toEqual([]);
  });
});

describe("submit, then poll", () => {
  test.each([
    ["/jobs/7?a=b", "/jobs/7?a=b"],
    ["../jobs/7", "/v1/jobs/7"],
    ["ORIGIN/jobs/7", "/jobs/7"],
  ])("follows %s from a header or the body", async (link, path) => {
    const api = await startApi((call) => {
      const location = link.replace("ORIGIN", api.url);
      return call.method === "POST"
        ? { status: 202, headers: { location }, body: { job: { url: location } } }
        : doneAt(2)(call);
    });
    for (const url of ["{+submit.headers.location}", "{+submit.body.job.url}"])
      expect(await runRows(1, submitThen(api, url))).toMatchObject([{ ok: true, url: api.url + path }]);
    expect(api.calls.map(({ method }) => method).join()).toBe("POST,GET,GET,POST,GET");
  });

  test("goes to another origin only if allow_origins has it", async () => {
    const other = await startApi();
    const links = [`${other.url}/a`, `${other.url.slice(5)}/b`, "mailto:me", ""];
    const api = await startApi(({ id }) => ({ status: 202, headers: { location: links[id.slice(1)] } }));

    expect((await runRows(4, submitThen(api))).map((one) => one.error_kind).join()).toBe(
      "origin,origin,template,template",
    );
    expect(other.calls).toEqual([]);
    expect(await runRows(1, submitThen(api, undefined, {}, { allow_origins: other.url }))).toMatchObject([
      { ok: true },
    ]);
  });

  test("refuses a URL from a request that is not there", async () => {
    await expect(runRows(1, submitThen({ url: "http://127.0.0.1:1" }, "{+sumbit.body.url}"))).rejects.toThrow(
      /"sumbit"/,
    );
  });

  test("a stop lets submitted jobs finish until the drain's time is up", async () => {
    let isStopped = false;
    const api = await startApi(jobs(({ id }) => (isStopped && id === "0" ? undefined : RUNNING)));
    const run = await startRows(2, submitThen(api));
    await until(() => api.counts.has("0") && api.counts.has("1"));
    run.stop(3_600_000);
    const before = api.counts.get("0");
    await until(() => api.counts.get("0") > before + 1);
    isStopped = true;
    await until(() => run.stored.length === 1);
    run.stop(0);
    expect(await run.done).toMatchObject([{ ok: true, source_offset: 0 }]);
  });
});

describe.skipIf(!CLICKHOUSE_URL)("submit, then poll, with ClickHouse", () => {
  const submits = (api) => api.calls.filter(({ method }) => method === "POST");

  test("--limit and --max-calls leave few jobs open, and a replay polls again", async () => {
    let isStuck = true;
    const api = await startApi(jobs((call) => (isStuck && call.id === "0" ? RUNNING : doneAt(12)(call))));
    const { run, replay, change } = job(submitThen(api, undefined, { deadline: "5ms" }), { "rows.csv": idsCsv(20) });

    expect(await run({ limit: 1 })).toMatchObject({ failed: 1 });
    change(submitThen(api));
    expect(await run({ maxCalls: 30 })).toMatchObject({ ok: 2, failed: 0, calls: 30, reached: "maxCalls" });
    expect(submits(api)).toHaveLength(4);
    isStuck = false;
    expect(await replay({ failed: true })).toMatchObject({ ok: 1 });
  });

  test("after a kill with no answer log, a job is submitted again with the same Idempotency-Key", async () => {
    let isDone = false;
    const api = await startApi(jobs(() => (isDone ? undefined : RUNNING)));
    const sinks = [{ type: "clickhouse", url: CLICKHOUSE_URL }];
    const config = { ...submitThen(api, undefined, { wait: "50ms" }), sinks, answer_log: false };
    const pipeline = project(config, { "rows.csv": idsCsv(5) });
    const worker = pipeline.worker();
    await until(() => api.counts.size === 10);
    await worker.kill();
    isDone = true;

    expect((await pipeline.run()).summary).toMatchObject({ ok: 5 });
    expect(await countResults(pipeline.name)).toBe(5);
    expect(keysAreStable(api)).toBe(true);
  });
});
