// biome-ignore-all lint/suspicious/noThenProperty: a config key
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { startApi } from "../support/api.js";
import { audit, CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { idsTable, POSTGRESQL } from "../support/databases.js";
import { createTopic, kafkaProject, NO_SERVERS } from "../support/kafka.js";
import { idsCsv, project, tempDir } from "../support/project.js";
import { NO_S3, rowsIn, s3Place } from "../support/s3.js";
import { range, until } from "../support/wait.js";

const CONCURRENCY = 40;
const SERVER = [{ type: "clickhouse", url: CLICKHOUSE_URL }];

function paced(answer = () => {}) {
  return startApi(async (call) => {
    await sleep(20);
    call.isAnswered = true;
    return answer(call);
  });
}

function repeatsOf(calls) {
  return calls.length - new Set(calls.map(({ url, body }) => url + body)).size;
}

function logFiles({ dir, name }) {
  const folder = join(dir, ".rowcall/v1", `${name}+answers`);
  return existsSync(folder) ? readdirSync(folder) : [];
}

/** Kills a run at each of these counts of calls, and then lets one finish. Gives the calls that the API held at the kills. */
async function killedAt(counts, pipeline, api, ...flags) {
  let inFlight = 0;
  for (const count of counts) {
    const worker = pipeline.worker(...flags);
    await until(() => api.calls.length >= count || !worker.running, 2);
    inFlight += api.inFlight;
    expect((await worker.kill()).code).toBe(null);
    await until(() => api.inFlight === 0);
  }
  const { code, stderr } = await pipeline.run(...flags);
  expect(code, stderr).toBe(0);
  expect(logFiles(pipeline)).toEqual([]);
  return inFlight;
}

/** On a busy machine an answer may wait unread in a socket. The API cannot see that, so the bound is the concurrency. */
async function expectOnlyCallsInFlight(calls, inFlight, annotate, kills = 3, slots = CONCURRENCY) {
  await annotate(`${repeatsOf(calls)} calls repeated, ${inFlight} held by the API at the kills`);
  expect(repeatsOf(calls)).toBeLessThanOrEqual(kills * slots);
}

describe("three kills repeat only the calls in flight", () => {
  test("of a file into embedded ClickHouse", async ({ annotate }) => {
    const api = await paced();
    const config = { request: { url: `${api.url}/{id}` }, concurrency: CONCURRENCY };
    const pipeline = project(config, { "rows.csv": idsCsv(4000) });
    const inFlight = await killedAt([1000, 2000, 3000], pipeline, api);

    await expectOnlyCallsInFlight(api.calls, inFlight, annotate);
    const results = await pipeline.results();
    expect(results.map(({ response_body }) => Number(JSON.parse(response_body).id))).toEqual(range(4000));
  });

  test.skipIf(NO_S3)("with S3 as the only sink", async ({ annotate }) => {
    const [api, place] = [await paced(), await s3Place()];
    const sinks = [{ type: "s3", ...place.options }];
    const config = { request: { url: `${api.url}/{id}` }, concurrency: CONCURRENCY, sinks };
    const inFlight = await killedAt([500, 1000, 1500], project(config, { "rows.csv": idsCsv(2000) }), api);

    await expectOnlyCallsInFlight(api.calls, inFlight, annotate);
    const rows = await rowsIn(await place.download());
    expect(rows.map(({ response_body }) => Number(JSON.parse(response_body).id))).toEqual(range(2000));
  });

  test.skipIf(!CLICKHOUSE_URL)("in rows of 90 pages", async ({ annotate }) => {
    const api = await paced(({ id, url }) => {
      const page = Number(new URL(url, "http://api").searchParams.get("after") ?? 1);
      return { body: { data: [`${id}.${page}`], next: page < 90 ? page + 1 : null } };
    });
    const request = {
      url: `${api.url}/{id}`,
      paginate: { type: "cursor", items: "data", param: "after", next: "next" },
    };
    const pipeline = project({ request, concurrency: CONCURRENCY, sinks: SERVER }, { "rows.csv": idsCsv(40) });
    const inFlight = await killedAt([900, 1800, 2700], pipeline, api);

    await expectOnlyCallsInFlight(api.calls, inFlight, annotate);
    const results = await query(`SELECT response_body, attempts FROM ${pipeline.name} ORDER BY source_offset`);
    expect(results).toEqual(
      range(40).map((id) => ({
        response_body: JSON.stringify(range(90, 1).map((page) => `${id}.${page}`)),
        attempts: 90,
      })),
    );
  });

  test.skipIf(!CLICKHOUSE_URL)(
    "with submit and poll, where no acknowledged job is submitted twice",
    async ({ annotate }) => {
      const jobs = [];
      const api = await paced(({ method, id, nth, body }) => {
        if (method === "POST")
          return { status: 202, headers: { location: `/jobs/job${jobs.push(JSON.parse(body).id) - 1}` } };
        return nth < 3 ? { status: 202 } : { body: { id: jobs[Number(id.slice(3))] } };
      });
      const rules = [{ when: "response.status == 202", then: "poll", wait: "300ms" }];
      const request = [
        { name: "submit", url: `${api.url}/jobs`, body: "row" },
        { name: "job", url: "{+submit.headers.location}", response: { rules } },
      ];
      const pipeline = project({ request, concurrency: CONCURRENCY, sinks: SERVER }, { "rows.csv": idsCsv(800) });
      const inFlight = await killedAt([400, 1200, 2200], pipeline, api);

      // A poll that only says "not yet" is no repeat. A poll of a job that has given its result is one.
      const counted = api.calls.filter(({ method, nth }) => method === "POST" || nth >= 3);
      await expectOnlyCallsInFlight(counted, inFlight, annotate);
      // A worker polls each job that it has heard of, so no row may have two jobs that were polled.
      const polled = new Set(api.calls.filter(({ method }) => method === "GET").map(({ id }) => id));
      expect([...polled].map((job) => Number(jobs[Number(job.slice(3))])).sort((a, b) => a - b)).toEqual(range(800));
      expect(await audit(pipeline.name)).toEqual({ results: 800, ids: 800, own: 800 });
    },
  );

  test.skipIf(NO_SERVERS)("in a Kafka group that shares a data folder", async ({ annotate }) => {
    const [topic, api] = [await createTopic(4), await paced()];
    const pipeline = kafkaProject(topic, api, { concurrency: 10, checkpoint: { interval: "3s" } });
    const workers = range(4).map(() => pipeline.worker());
    await until(() => workers.every((worker) => worker.partitions().length === 1));
    await topic.sendIds(8000);
    let inFlight = 0;
    for (const [at, worker] of workers.slice(0, 3).entries()) {
      await until(() => api.calls.length >= 400 * (at + 1), 2);
      const [partition] = worker.partitions();
      inFlight += api.calls.filter(({ id, isAnswered }) => Number(id) % 4 === partition && !isAnswered).length;
      await worker.kill();
    }
    await until(() => api.counts.size === 8000);
    await until(async () => (await audit(pipeline.name)).results === 8000, 200);

    await expectOnlyCallsInFlight(api.calls, inFlight, annotate, 3, 10);
    expect(await audit(pipeline.name)).toEqual({ results: 8000, ids: 8000, own: 8000 });
    await until(() => logFiles(pipeline).length === 0);
  });
});

describe("a kill repeats only the calls in flight", () => {
  test.skipIf(!CLICKHOUSE_URL)("of batches", async ({ annotate }) => {
    const api = await paced(({ body }) => ({ body }));
    const request = { url: api.url, body: "row", batch: { size: 7 } };
    const pipeline = project({ request, concurrency: 4, sinks: SERVER }, { "rows.csv": idsCsv(1000) });
    await expectOnlyCallsInFlight(api.calls, await killedAt([60], pipeline, api), annotate, 1, 4);

    expect(api.calls.flatMap(({ body }) => JSON.parse(body || "[]")).length).toBeLessThanOrEqual(1000 + 4 * 7);
    expect(await audit(pipeline.name)).toEqual({ results: 1000, ids: 1000, own: 1000 });
  });

  test.skipIf(!CLICKHOUSE_URL || !POSTGRESQL.url)("of a table", async ({ annotate }) => {
    const [api, { source }] = [await paced(), await idsTable(POSTGRESQL, 600)];
    const pipeline = project({ source, request: { url: `${api.url}/{id}` }, concurrency: 10, sinks: SERVER });
    await expectOnlyCallsInFlight(api.calls, await killedAt([300], pipeline, api), annotate, 1, api.peak);

    expect(await audit(pipeline.name)).toEqual({ results: 600, ids: 600, own: 600 });
  });

  test("with Iceberg as the only sink", async ({ annotate }) => {
    const api = await paced();
    const sinks = [{ type: "iceberg", table: "lake.shop.rows", path: tempDir(), create_table: true }];
    const config = { request: { url: `${api.url}/{id}` }, concurrency: 10, sinks };
    const inFlight = await killedAt([200], project(config, { "rows.csv": idsCsv(400) }), api);

    await expectOnlyCallsInFlight(api.calls, inFlight, annotate, 1, 10);
    expect(api.counts.size).toBe(400);
  });

  test.skipIf(NO_SERVERS)("with a topic as the only sink", async ({ annotate }) => {
    const [api, topic] = [await paced(), await createTopic(1)];
    const sinks = [{ type: "kafka", brokers: topic.brokers, topic: topic.name }];
    const config = { request: { url: `${api.url}/{id}` }, concurrency: 10, sinks };
    const inFlight = await killedAt([200], project(config, { "rows.csv": idsCsv(400) }), api);

    await expectOnlyCallsInFlight(api.calls, inFlight, annotate, 1, 10);
    const records = await topic.records();
    expect(new Set(records.map(({ value }) => JSON.parse(value).response_body)).size).toBe(400);
  });
});
