import { describe, expect, onTestFinished, test } from "vitest";
import { checkConfig } from "../../../src/config/load.js";
import { configSchema } from "../../../src/config/schema.js";
import { systemClock } from "../../../src/core/clock.js";
import { createSinks, createSource } from "../../../src/plan/components.js";
import { checkOffsets } from "../../../src/plan/lost-offsets.js";
import { announceGroup } from "../../../src/plan/new-group.js";
import { compile } from "../../../src/plan/plan.js";
import { job, newCalls } from "../../replay/job.js";
import { startApi } from "../../support/api.js";
import { query } from "../../support/clickhouse.js";
import { BROKERS, createTopic, kafkaProject, NO_SERVERS } from "../../support/kafka.js";
import { startKafkaProxy } from "../../support/kafka-proxy.js";
import { tempDir, uniqueName } from "../../support/project.js";
import { localKafkaProject, logged } from "../../support/projects/local-kafka.js";
import { gate, range, until } from "../../support/wait.js";

const TO_END = { toEnd: true };
const HOUR = 3_600_000;

function planOf(source, config = {}) {
  const written = {
    name: "orders",
    source: { type: "kafka", brokers: BROKERS ?? "localhost:1", topic: "t", ...source },
  };
  return compile(checkConfig({ ...written, ...config }, tempDir(), {}, configSchema), {});
}

async function topicJob(topic, source, config = {}) {
  const api = await startApi();
  const own = { type: "kafka", brokers: BROKERS, topic: topic.name, ...source };
  return { api, ...job({ source: own, request: { url: `${api.url}/rows/{id}` }, ...config }) };
}

/** What a worker does before it joins its group. */
async function beginOnly(source) {
  const opened = await createSource(planOf(source), { toEnd: false }, { clock: systemClock, log() {} });
  await opened.open();
  return opened.beginGroup(false, new AbortController().signal).finally(() => opened.close());
}

test.each([
  ["newest", /start is "newest".*earliest or latest/],
  ["12", /start is "12"/],
  [0, /must be earliest, latest, or a time/],
  ["2025-02-30", /Write a time like/],
  ["2999-01-01", /2999-01-01T00:00:00.000Z, which is in the future/],
])("start: %s is refused", (start, message) => {
  expect(() => planOf({ start })).toThrow(message);
});

test("a time with no offset is in the reports' time zone, as it is for a replay", () => {
  const report = { time_field: "fetched_at", group_field: "method", status_field: "ok", time_zone: "Asia/Tokyo" };
  const lines = planOf({ start: "2025-01-15T10:00" }, { report }).source.describe();
  expect(lines.join()).toContain("2025-01-15T01:00:00.000Z");
});

test("only a large backlog that nobody chose gets a warning", () => {
  const plan = planOf({}, { request: { url: "http://127.0.0.1/{id}" } });
  const logs = [];
  const announce = (start, backlog, isLimited = false) =>
    announceGroup(plan, { start, skipped: 0, backlog }, (level, message) => logs.push([level, message]), isLimited);
  announce(undefined, 2_000_000);
  announce(undefined, 50);
  announce("earliest", 2_000_000);
  announce(undefined, 2_000_000, true);
  expect(logs.map(([level]) => level)).toEqual(["warn", "info", "info", "info"]);
  expect(logs[0][1]).toMatch(/will call up to 2,000,000 rows.*"start"/);
});

describe.skipIf(NO_SERVERS)("a group's start", () => {
  test("latest is committed before the first row, and skips nothing that comes later or in an added partition", async () => {
    const topic = await createTopic(2);
    await topic.sendIds(6);
    const pipeline = await topicJob(topic, { start: "latest" });
    const source = { topic: topic.name, group: pipeline.config.name, start: "latest" };
    await Promise.all(range(3).map(() => beginOnly(source)));
    expect(await topic.committed(source.group)).toEqual([3, 3]);

    await topic.grow(3);
    await topic.sendIds(3, 6, 3);
    await pipeline.run(TO_END);
    expect([newCalls(pipeline.api), pipeline.warnings()]).toEqual(["6 7 8", []]);

    await pipeline.replay({ from: "0", bounds: { from: { offset: 0 } } });
    expect(newCalls(pipeline.api)).toBe("0 1 2 3 4 5");
  });

  test("a slow worker does not commit a later position over that of one that has started", async () => {
    const [topic, proxy, started] = [await createTopic(1), await startKafkaProxy(BROKERS), gate()];
    const source = { topic: topic.name, group: uniqueName(), start: "latest" };
    proxy.onRequest = (name) => name === "ListOffsets" && started.opened;
    const slow = beginOnly({ ...source, brokers: proxy.address });
    await until(() => proxy.requests.includes("ListOffsets"));
    await beginOnly(source);
    await topic.sendIds(2);
    started.open();

    expect([await slow, await topic.committed(source.group)]).toEqual([undefined, [0]]);
  });

  test("workers that join a group with members together take the earliest of their positions", async () => {
    const [topic, other, api, group] = [await createTopic(1), await createTopic(1), await startApi(), uniqueName()];
    const [theirs, ours, bothJoin] = [await startKafkaProxy(BROKERS), await startKafkaProxy(BROKERS), gate()];
    const common = { group, session_timeout: "2m" };
    localKafkaProject(other, api, { source: { ...common, brokers: theirs.address } }).start();
    await topic.sendIds(2);
    await until(() => theirs.requests.includes("Fetch"));
    theirs.onRequest = (name) => name === "JoinGroup" && bothJoin.opened;

    // A member's id begins with its client_id, so the later worker gets the partition. A join takes two requests.
    for (const [at, client_id] of ["z", "a"].entries()) {
      const source = { ...common, brokers: ours.address, client_id, start: "latest" };
      localKafkaProject(topic, api, { name: group, source }).start();
      await until(() => ours.requests.filter((name) => name === "JoinGroup").length >= 2 * (at + 1));
      await topic.sendIds(1, 2 + at);
    }
    bothJoin.open();
    await until(async () => (await topic.committed(group))[0] === 4, 100);
    expect(newCalls(api)).toBe("2 3");
  });

  test("a topic that is made again is read whole by a running worker, and from start by a later one", async () => {
    const [topic, api, proxy] = [await createTopic(1), await startApi(), await startKafkaProxy(BROKERS)];
    const pipeline = localKafkaProject(topic, api, { source: { brokers: proxy.address, start: "latest" } });
    const makeAgain = async (from) => {
      await topic.remove();
      await topic.create(1);
      await topic.sendIds(2, from);
      // Kafka deletes a topic's offsets a moment after the topic.
      await until(async () => (await topic.committed(pipeline.name))[0] === -1, 100);
    };
    const { stop } = pipeline.start();
    await until(() => proxy.requests.includes("Fetch"));
    const made = makeAgain(10);
    proxy.onRequest = () => made;
    await made;
    await until(() => api.calls.length === 2);
    await stop();
    expect(newCalls(api)).toBe("10 11");

    await makeAgain(20);
    pipeline.logs.length = 0;
    expect(await pipeline.run()).toMatchObject({ rows: 0 });
    expect(logged(pipeline, "warn")).toEqual([expect.stringMatching(/topic was made again.*rowcall replay/)]);
  });

  test("a worker does not take the results of one that started with it for an earlier run's", async () => {
    const topic = await createTopic(1);
    await topic.sendIds(2);
    const pipeline = await topicJob(topic, { start: "latest" });
    const { name, source, sinks } = pipeline.config;
    const plan = planOf(source, { name, sinks });
    const runtime = { clock: systemClock, log: (_, message) => logs.push(message) };
    const [logs, slow] = [[], await createSource(plan, { toEnd: false }, runtime)];
    const opened = await createSinks(plan, plan.resultSchema, runtime.log);
    onTestFinished(() => Promise.all([slow.close(), opened[0].close()]));
    await slow.open();
    const groupStart = await slow.beginGroup(false, new AbortController().signal);

    await topic.sendIds(1, 2);
    await pipeline.run(TO_END);
    await opened[0].open();
    await checkOffsets(plan, { source: slow, sinks: opened, groupStart }, runtime);
    expect([groupStart.skipped, newCalls(pipeline.api), logs]).toEqual([2, "2", []]);
  });

  test("latest stands before an open transaction", async () => {
    const topic = await createTopic(1);
    await topic.sendIds(2);
    const transaction = await topic.begin(2, 2);
    const pipeline = await topicJob(topic, { start: "latest" });
    expect(await pipeline.run(TO_END)).toMatchObject({ rows: 0, finished: true });
    await transaction.commit();
    await until(async () => (await topic.ends())[0] === 5);
    await pipeline.run(TO_END);
    expect([newCalls(pipeline.api), pipeline.warnings()]).toEqual(["2 3", []]);
  });

  test("a time is counted by check and status, which commit nothing, and holds under --limit", async () => {
    const [topic, api] = [await createTopic(2), await startApi()];
    const aged = (id, partition, hours) => ({ partition, value: `{"id":${id}}`, timestamp: Date.now() - hours * HOUR });
    await topic.send([aged(0, 0, 5), aged(1, 1, 5), aged(2, 0, 1), aged(3, 0, 1)]);
    const pipeline = kafkaProject(topic, api, { source: { start: "2h ago" } });
    const [checked, status] = await Promise.all([pipeline.cli("check", "--connect"), pipeline.cli("status", "--json")]);
    expect(checked.stdout).toContain("leaves out about 2 rows, and will call up to 2 rows");
    expect([status.summary.lag, await topic.committed(pipeline.name)]).toEqual([2, [-1, -1]]);

    expect((await pipeline.run("--limit", "1")).code).toBe(0);
    expect([newCalls(api), await topic.committed(pipeline.name)]).toEqual(["2", [2, 1]]);
  });

  test("it holds in a group that has members for another topic", async () => {
    const [topic, other, group] = [await createTopic(2), await createTopic(1), uniqueName()];
    const neighbour = kafkaProject(other, await startApi(), { source: { group } }).worker();
    await topic.sendIds(4);
    await until(() => neighbour.partitions().length === 1);
    const pipeline = await topicJob(topic, { group, start: "latest" });
    await pipeline.run(TO_END);
    expect([newCalls(pipeline.api), await topic.committed(group)]).toEqual(["", [2, 2]]);
  });

  test("a group that has lost its offsets says which rows it leaves out", async () => {
    const topic = await createTopic(1);
    await topic.sendIds(2);
    const pipeline = await topicJob(topic, {});
    await pipeline.run(TO_END);
    await topic.sendIds(3, 2);
    await topic.admin((admin) => admin.deleteGroups([pipeline.config.name]));
    pipeline.config.source.start = "latest";
    await pipeline.run(TO_END);
    expect(pipeline.warnings()).toEqual([
      expect.stringMatching(/offsets 2 to 4 of partition 0.*rowcall replay/),
      expect.stringMatching(/offsets have expired.*start: latest/),
    ]);
  });

  test("offsets ahead of restored results get a warning, and rows that need no result get none", async () => {
    const topic = await createTopic(2);
    await topic.sendIds(8);
    await topic.send([{ partition: 0, key: "gone", value: null }]);
    const pipeline = await topicJob(topic, {}, { where: "row.id != 7" });
    await pipeline.run(TO_END);
    await pipeline.run(TO_END);
    expect([newCalls(pipeline.api), pipeline.warnings()]).toEqual(["0 1 2 3 4 5 6", []]);

    const lost = "source_partition = 1 OR source_offset > 1";
    await query(`ALTER TABLE ${pipeline.config.name}_raw DELETE WHERE ${lost} SETTINGS mutations_sync = 1`);
    await pipeline.run(TO_END);
    expect(pipeline.warnings()).toEqual([
      expect.stringMatching(/offsets 2 to 4 of partition 0, 0 to 3 of partition 1/),
    ]);

    await pipeline.replay({ from: "1h ago", bounds: { from: { time: Date.now() - HOUR } } });
    await pipeline.run(TO_END);
    expect([newCalls(pipeline.api), pipeline.warnings()]).toEqual(["1 3 4 5 6", []]);
  });
});
