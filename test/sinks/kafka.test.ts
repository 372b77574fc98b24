import { readFileSync } from "node:fs";
import { join } from "node:path";
import avsc from "avsc";
import { describe, expect, test } from "vitest";
import { partitionOf } from "../../src/clients/kafka/partitioner.js";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { BROKERS, createTopic, NO_JAVA, NO_SERVERS, topicNamed } from "../support/kafka.js";
import { dropping, startKafkaProxy } from "../support/kafka-proxy.js";
import { NO_PYTHON, peer } from "../support/peer.js";
import { idsCsv, jsonLines, spawnCli, tempDir, uniqueName } from "../support/project.js";
import { logged } from "../support/projects/local-kafka.js";
import { addSchema, askRegistry, NO_REGISTRY, REGISTRY_URL, startRegistryProxy } from "../support/registry.js";
import { jsonl, localProject } from "../support/run.js";
import { record, USER_EVENT } from "../support/schemas.js";
import { range, until } from "../support/wait.js";

const CLICKHOUSE = { type: "clickhouse", url: CLICKHOUSE_URL };
const at = (topic, more = {}) => ({ type: "kafka", brokers: BROKERS, topic: topic.name, ...more });
const total = async (topic) => (await topic.ends()).reduce((sum, end) => sum + end, 0);

describe.skipIf(NO_SERVERS)("the Kafka sink", () => {
  test.skipIf(NO_JAVA)(
    "gives each key the partition that Java's producer gives it, and keeps a key's order",
    async () => {
      const topic = await createTopic(7);
      const rows = range(600).map((n) => ({ n, user: "é".repeat((n % 200) % 4) + (n % 200) }));
      const job = localProject(
        { source: { type: "file", path: "r.jsonl" }, sinks: [at(topic, { key: "user" })] },
        { "r.jsonl": jsonl(rows) },
      );
      await Promise.all([job.run(), topic.java("keys:0:200")]);
      const records = await topic.records();
      const ours = records.filter(({ value }) => String(value) !== "java");

      expect(records).toHaveLength(800);
      expect(new Set(records.map(({ key, partition }) => `${key} ${partition}`)).size).toBe(200);
      expect(ours.filter(({ key }) => String(key) === "é1").map(({ value }) => JSON.parse(value).n)).toEqual([
        1, 201, 401,
      ]);
      expect(String(ours[0].headers["rowcall-request-id"])).toMatch(/^[\da-f]{32}$/);
    },
  );

  test("loads a file once, keeps its bad rows in another topic, and loads it again into a topic made again", async () => {
    const topic = topicNamed(uniqueName());
    const job = localProject({ sinks: [at(topic, { partitions: 2 })] }, { "rows.csv": `${idsCsv(6000)}"1","2"\n` });

    expect(await job.run()).toMatchObject({ ok: 6000, failed: 1 });
    expect(await job.run()).toMatchObject({ skipped: 6001 });
    expect(await total(topic)).toBe(6000);
    expect(Math.min(...(await topic.ends()))).toBeGreaterThan(2000);
    const [failed] = await topicNamed(`${topic.name}.failed`).records();
    expect(JSON.parse(failed.value)).toMatchObject({ ok: false, error_kind: "decode", input: '["1","2"]' });

    await topic.remove();
    await topic.create(1);
    expect(await job.run()).toMatchObject({ ok: 6000 });
  });

  test("chains pipelines, through each codec", async () => {
    const [api, topic] = [
      await startApi(({ id }) => ({ body: `{"score":900719925474099${id}}` })),
      await createTopic(1),
    ];
    const files = {
      "in.avsc": JSON.stringify(record({ id: "int" })),
      "api.avsc": JSON.stringify(record({ score: "long" })),
    };
    const request = { url: `${api.url}/{id}`, response: { schema: "api.avsc" } };
    for (const [index, compression] of ["none", "gzip", "snappy"].entries()) {
      const sinks = [at(topic, { compression, value: "row" }), ...(index % 2 ? [CLICKHOUSE] : [])];
      const row = jsonl([{ id: index + 3, text: "lorem ".repeat(20_000) }]);
      await localProject(
        { source: { type: "file", path: "r.jsonl", schema: "in.avsc" }, request, sinks },
        { ...files, "r.jsonl": row },
      ).run();
    }
    const next = localProject({
      source: at(topic),
      request: { url: `${api.url}/{score}` },
      sinks: [CLICKHOUSE],
      order: "partition",
    });

    expect(await next.run()).toMatchObject({ ok: 3 });
    expect(api.calls.slice(3).map(({ id }) => id)).toEqual([3, 4, 5].map((last) => `900719925474099${last}`));
  });

  test("writes whole results by default where there is a request, and commits only what the topic has", async () => {
    const [api, from, to] = [
      await startApi(({ id }) => (id === "1" ? { status: 404 } : undefined)),
      await createTopic(1),
      await createTopic(1, { config: { "max.message.bytes": 100 } }),
    ];
    await from.sendIds(2);
    const job = localProject({
      source: at(from),
      request: { url: `${api.url}/{id}` },
      sinks: [CLICKHOUSE, at(to)],
      drain_timeout: "1s",
    });

    await expect(job.run()).rejects.toThrow("Raise its max.message.bytes");
    expect((await from.committed(job.name))[0]).toBeLessThan(1);
    const roomy = await createTopic(1);
    expect(await job.run({ sinks: [CLICKHOUSE, at(roomy, { key: "id" })] })).toMatchObject({ skipped: 2, calls: 0 });
    expect((await roomy.records()).map(({ key, value }) => [String(key), JSON.parse(value).http_status])).toEqual([
      ["0", 200],
      ["1", 404],
    ]);
  });

  test.each([
    ["alone", [], 3, "called and sent again"],
    ["after ClickHouse", [CLICKHOUSE], 0, "sent again, with no call"],
  ])("%s, warns where the group's offsets are gone", async (_, others, calls, outcome) => {
    const [api, from, to] = [await startApi(), await createTopic(1), await createTopic(1)];
    await from.sendIds(3);
    const job = localProject({ source: at(from), request: { url: `${api.url}/{id}` }, sinks: [...others, at(to)] });
    await job.run();
    await job.run();
    expect(logged(job, "warn")).toEqual([]);

    await from.admin((admin) => admin.deleteGroups([job.name]));
    expect(await job.run()).toMatchObject({ calls });
    expect(logged(job, "warn")).toEqual([expect.stringMatching(`has no offsets.*${outcome}.*offsets.retention`)]);
    expect(await total(to)).toBe(6);
  });

  test("waits out a retriable error, and stops at one that is not", async () => {
    const [topic, proxy] = [await createTopic(1), await startKafkaProxy(BROKERS)];
    const [NOT_ENOUGH_REPLICAS, THROTTLING_QUOTA_EXCEEDED, INVALID_TIMESTAMP] = [19, 89, 32];
    const codes = [NOT_ENOUGH_REPLICAS, THROTTLING_QUOTA_EXCEEDED];
    // Three offsets and the throttle time follow the code.
    proxy.onAnswer = (api, bytes) =>
      api === "Produce" && bytes.writeInt16BE(codes.shift() ?? INVALID_TIMESTAMP, bytes.length - 30);
    const job = localProject({ sinks: [at(topic, { brokers: proxy.address })] }, { "rows.csv": idsCsv(1) });

    await expect(job.run()).rejects.toThrow(`the topic ${topic.name} refuses the records: INVALID_TIMESTAMP`);
    expect(proxy.requests.filter((api) => api === "Produce")).toHaveLength(3);
  });

  test("waits for an ACL that it has lost, and for the right to make its topic of failed rows", async () => {
    const [from, to, proxy] = [await createTopic(1), await createTopic(1), await startKafkaProxy(BROKERS)];
    const job = localProject({
      source: at(from),
      sinks: [at(to, { brokers: proxy.address })],
      checkpoint: { interval: "50ms" },
    });
    const commits = (offset) => until(async () => (await from.committed(job.name))[0] === offset, 100);
    await from.sendIds(1);
    const { done } = job.start();
    await commits(1);

    // By request: how far the error code is from the answer's end.
    const denials = new Map(Object.entries({ Produce: 30, CreateTopics: 4 }));
    const TOPIC_AUTHORIZATION_FAILED = 29;
    proxy.onAnswer = (api, bytes) => {
      if (denials.has(api)) bytes.writeInt16BE(TOPIC_AUTHORIZATION_FAILED, bytes.length - denials.get(api));
      denials.delete(api);
    };
    await from.send([{ value: '{"id":1}' }, { value: "no JSON" }]);
    await Promise.race([done, commits(3)]);

    expect([denials.size, await total(topicNamed(`${to.name}.failed`))]).toEqual([0, 1]);
    expect(logged(job, "warn")).toContainEqual(expect.stringMatching(/waiting for topic.*ACL Write/));
  });

  test("waits out an outage that meets the first failed row", async () => {
    const [topic, proxy] = [await createTopic(1), await startKafkaProxy(BROKERS)];
    proxy.onRequest = dropping("CreateTopics", 3);
    const job = localProject({ sinks: [at(topic, { brokers: proxy.address })] }, { "rows.csv": 'id\n1\n"1","2"\n' });

    expect(await job.run()).toMatchObject({ ok: 1, failed: 1 });
    expect(await total(topicNamed(`${topic.name}.failed`))).toBe(1);
  });

  test.skipIf(NO_REGISTRY)("writes nothing where the registry does not take the schema", async () => {
    const [topic, proxy] = [await createTopic(1), await startRegistryProxy()];
    const run = (registry) =>
      localProject(
        {
          source: { type: "file", path: "rows.csv", schema: "s.avsc" },
          sinks: [at(topic, { format: "avro", registry })],
        },
        { "rows.csv": idsCsv(1), "s.avsc": JSON.stringify(record({ id: "int" })) },
      ).run();
    await addSchema(`${topic.name}-value`, record({ id: "string" }));
    await askRegistry("PUT", `/config/${topic.name}-value`, { compatibility: "BACKWARD" });

    await expect(run(REGISTRY_URL)).rejects.toThrow("answers HTTP 409");
    proxy.trouble = () => ({ status: 404, body: { error_code: 40401 } });
    await expect(run(proxy.url)).rejects.toThrow("gave no id");
    expect(await total(topic)).toBe(0);
  });

  test.skipIf(NO_PYTHON || NO_REGISTRY)("writes Avro that confluent-kafka reads as it went in", async () => {
    const topic = await createTopic(1);
    const job = localProject({
      source: { type: "file", path: "in.avro" },
      sinks: [at(topic, { format: "avro", registry: REGISTRY_URL, compression: "snappy" })],
    });
    const rows = await peer("write_avro", join(job.dir, "in.avro"));
    await job.run();

    expect(await peer("consume", BROKERS, REGISTRY_URL, topic.name, "3")).toEqual(rows);
  });
});

describe("rowcall generate", () => {
  const generate = (...args) => spawnCli(["generate", ...args], { cwd: tempDir() }).done;
  const type = avsc.Type.forSchema(JSON.parse(readFileSync(USER_EVENT, "utf8")));

  test("prints events that fit the schema, at the rate's spacing, the same for a seed", async () => {
    const flags = ["--count", "3000", "--seed", "7", "--from", "2025-01-15T10:00", "--rate", "50"];
    const [first, second] = await Promise.all([generate(...flags), generate(...flags)]);
    const events = jsonLines(first.stdout);
    const distinct = (field) => new Set(events.map((event) => event[field])).size;

    expect(second.stdout).toBe(first.stdout);
    expect(events.every((event) => type.isValid(event))).toBe(true);
    expect(events.map(({ event_timestamp }) => event_timestamp)).toEqual(
      range(3000).map((n) => 1_736_935_200_000 + 20 * n),
    );
    expect([distinct("event_id"), distinct("event_type"), distinct("status")]).toEqual([3000, 5, 2]);
    expect(distinct("session_id")).toBeLessThan(1000);
    expect(events.every(({ status, error_code }) => (status === "ERROR") === (error_code !== null))).toBe(true);
    expect(events.every(({ event_type, product_id }) => (event_type === "SEARCH") === (product_id === null))).toBe(
      true,
    );
  });

  test.skipIf(NO_SERVERS)("writes Avro to a topic that it makes, keyed by user_id", async () => {
    const topic = topicNamed(uniqueName());
    const flags = ["--brokers", BROKERS, "--topic", topic.name, "--format", "avro", "--partitions", "3"];
    expect(await generate(...flags, "--count", "200", "--rate", "1000")).toMatchObject({ code: 0 });
    const job = localProject({ source: at(topic, { format: "avro", schema: USER_EVENT }), sinks: [CLICKHOUSE] });
    await job.run();

    const users = await query(`SELECT user_id, source_partition AS partition FROM ${job.name} WHERE ok`);
    expect(users).toHaveLength(200);
    expect(users.every(({ user_id, partition }) => partitionOf(Buffer.from(user_id), 3) === partition)).toBe(true);
  });

  test("refuses a config whose schema the events do not fit", async () => {
    const source = { type: "kafka", brokers: "127.0.0.1:1", topic: "t", schema: "s.avsc" };
    const cwd = tempDir({
      "p.json": JSON.stringify({ name: "p", source }),
      "s.avsc": JSON.stringify(record({ price: "int" })),
    });

    expect(await spawnCli(["generate", "p.json"], { cwd }).done).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('"price" is missing'),
    });
  });
});
