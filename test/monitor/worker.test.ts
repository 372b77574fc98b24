import { describe, expect, test } from "vitest";
import { startApi } from "../support/api.js";
import { NO_CHROMIUM, openPage } from "../support/browser.js";
import { audit, CLICKHOUSE_URL } from "../support/clickhouse.js";
import { BROKERS, createTopic, kafkaProject, NO_SERVERS } from "../support/kafka.js";
import { jsonLines } from "../support/project.js";
import { localProject } from "../support/run.js";
import { gate, until } from "../support/wait.js";

const TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

async function monitored(handler, config = {}) {
  const [api, topic] = [await startApi(handler), await createTopic(1)];
  const job = localProject({
    source: { type: "kafka", brokers: BROKERS, topic: topic.name },
    request: { url: `${api.url}/{id}`, timeout: "10m", middleware: [{ type: "retry", delay: "1ms" }] },
    sinks: [{ type: "clickhouse", url: CLICKHOUSE_URL }],
    ...{ checkpoint: { interval: "50ms" }, monitor: { port: 0, stall_after: "300ms" }, ...config },
  });
  job.start();
  const { url } = await until(() => job.logs.find((line) => line.url));
  const probe = async (path) => {
    const answer = await fetch(url + path);
    return `${answer.status} ${(await answer.json()).status}`;
  };
  /** By name, with any label but the pipeline's. */
  const metrics = async () => {
    const lines = (await (await fetch(`${url}/metrics`)).text())
      .split("\n")
      .filter((line) => line.startsWith("rowcall_"));
    const plain = lines.map((line) =>
      line
        .replace(/,?pipeline="\w+",?/, "")
        .replace("{}", "")
        .slice("rowcall_".length),
    );
    return Object.fromEntries(plain.map((line) => [line.replace(/ \S+$/, ""), Number(line.split(" ").at(-1))]));
  };
  await until(async () => (await probe("/readyz")) === "200 ok");
  return { api, topic, job, url, probe, metrics };
}

describe.skipIf(NO_SERVERS)("a monitored worker", () => {
  test("counts its work, is unhealthy while it gets nowhere, and is healthy when idle", async () => {
    const release = gate();
    const { topic, probe, metrics } = await monitored(({ id, nth }) => {
      if (id === "3") return release.opened;
      return id === "4" ? { status: 404 } : id === "5" && nth === 1 ? { status: 429 } : undefined;
    });
    await topic.sendIds(10);
    await until(
      async () => (await probe("/healthz")) === "503 stalled" && (await metrics())['rows_total{outcome="ok"}'] === 8,
    );
    await until(async () => (await metrics())['lag_rows{partition="0"}'] === 7);

    const stuck = await metrics();
    expect(stuck).toMatchObject({
      ...{ 'rows_total{outcome="failed"}': 1, 'failures_total{kind="http"}': 1, calls_total: 11, calls_in_flight: 1 },
      ...{ retries_total: 1, throttled_total: 1, circuits_open: 0, call_duration_seconds_count: 10 },
    });
    expect(stuck.oldest_unfinished_row_seconds).toBeGreaterThan(0.3);
    expect(Object.keys(stuck).some((name) => name.startsWith("sink_duration_seconds_count"))).toBe(true);

    release.open();
    await until(async () => (await metrics())['lag_rows{partition="0"}'] === 0);
    expect(await metrics()).toMatchObject({ oldest_unfinished_row_seconds: 0, calls_in_flight: 0 });
    expect([await probe("/healthz"), await probe("/readyz")]).toEqual(["200 ok", "200 ok"]);
  });

  test("is not ready during an outage, which a restart would not mend, and its lag keeps growing", async () => {
    const { api, topic, probe, metrics } = await monitored(undefined, { concurrency: 1 });
    api.stop();
    await topic.sendIds(9000);
    await until(async () => (await probe("/readyz")) === "503 waiting");
    await topic.sendIds(1000, 9000);
    await until(async () => (await metrics())['lag_rows{partition="0"}'] === 10_000);

    expect(await probe("/healthz")).toBe("200 waiting");
    expect(await metrics()).toMatchObject({ circuits_open: 1, [`waiting{service="the API at ${api.url}"}`]: 1 });
    await api.start();
    await until(async () => (await probe("/readyz")) === "200 ok");
    expect(await metrics()).toMatchObject({ circuits_open: 0 });
  });

  test("stays healthy while a rate limit for a day is used up", async () => {
    const api = await startApi();
    const request = { url: `${api.url}/{id}`, middleware: [{ type: "rate_limit", limit: 2, per: "1d" }] };
    const { topic, probe, metrics } = await monitored(undefined, { request });
    await topic.sendIds(3);
    await until(async () => (await metrics())['rows_total{outcome="ok"}'] === 2);
    // A stall is timed from the first probe that sees no progress.
    await probe("/healthz");
    const { calls_rate_limited, oldest_unfinished_row_seconds: age } = await metrics();
    await until(async () => (await metrics()).oldest_unfinished_row_seconds > age + 0.4);

    expect([calls_rate_limited, await probe("/healthz")]).toEqual([1, "200 ok"]);
  });

  test("passes a well-formed traceparent from a record to its call", async () => {
    const { api, topic } = await monitored(undefined, { order: "partition" });
    const headers = [
      { other: "x", traceparent: TRACEPARENT, tracestate: "a=1" },
      { traceparent: `${TRACEPARENT}\r\nx: y` },
      {},
    ];
    await topic.send(headers.map((own, id) => ({ headers: own, value: `{"id":${id}}` })));
    await until(() => api.calls.length === 3);

    expect(api.calls.map((call) => [call.headers.traceparent, call.headers.tracestate])).toEqual([
      [TRACEPARENT, "a=1"],
      [undefined, undefined],
      [undefined, undefined],
    ]);
  });

  test.skipIf(NO_CHROMIUM)("shows throughput, lag, latency and recent failures on its page", async () => {
    const { topic, url } = await monitored(({ id }) => (id === "1" ? { status: 404 } : undefined));
    await topic.sendIds(60);
    const { page, errors } = await openPage(url);
    await page.locator("#failures li", { hasText: /HTTP 404.*http, at partition 0, offset 1$/ }).waitFor();
    const tiles = () => page.locator("#work .tile").allTextContents();
    await until(async () => (await tiles())[0] === "Rows a second1");

    expect((await tiles()).slice(1)).toEqual([
      "Lag, in rows0",
      expect.stringMatching(/median\d+ ms/),
      expect.stringMatching(/\d+ ms/),
      "Failed in the last minute1",
    ]);
    expect(errors).toEqual([]);
  });
});

describe.skipIf(NO_SERVERS)("--workers", () => {
  test("runs members of the group, starts again one that dies, and stops them all; status shows the group", async () => {
    const [api, topic] = [await startApi(({ id }) => (id === "1" ? { status: 404 } : undefined)), await createTopic(2)];
    const job = kafkaProject(topic, api);
    const supervisor = job.worker("--workers", "2");
    const holders = () =>
      new Set(
        supervisor
          .logs()
          .filter(({ partitions }) => partitions?.length === 1)
          .map(({ pid }) => pid),
      );
    await until(() => holders().size === 2);
    process.kill([...holders()][0], "SIGKILL");
    await until(() => holders().size === 3);
    await topic.sendIds(100);
    await until(() => supervisor.storedRows() === 100);

    expect(await supervisor.kill("SIGTERM")).toMatchObject({ code: 0, summary: { ok: 99, failed: 1, calls: 100 } });
    expect(await audit(job.name)).toMatchObject({ results: 100, ids: 100 });
    await topic.sendIds(5, 100);
    expect(jsonLines((await job.cli("status", "--json")).stdout)).toMatchObject([
      { lag: 5, ok: 99, failed: 1, failures: { http: 1 } },
    ]);
    expect((await job.cli("status")).stdout).toMatch(/lag +5 rows.*99 ok, 1 failed\n +http +1/s);
  });

  test("leaves none behind when the supervisor is killed", async () => {
    const [api, topic] = [await startApi(), await createTopic(1)];
    const job = kafkaProject(topic, api);
    const supervisor = job.worker("--workers", "1");
    await until(() => supervisor.partitions().length === 1);
    await supervisor.kill();

    await until(
      async () => (await topic.admin((admin) => admin.describeGroups([job.name]))).groups[0].state === "Empty",
      200,
    );
  });
});
