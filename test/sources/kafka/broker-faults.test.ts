import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { repeated, startApi } from "../../support/api.js";
import { BROKERS, createTopic, NO_JAVA, NO_SERVERS } from "../../support/kafka.js";
import { dropping, startKafkaProxy } from "../../support/kafka-proxy.js";
import { localKafkaProject, logged } from "../../support/projects/local-kafka.js";
import { gate, until } from "../../support/wait.js";

async function setUp(partitions, handler = undefined) {
  const [topic, proxy, api] = [await createTopic(partitions), await startKafkaProxy(BROKERS), await startApi(handler)];
  const job = localKafkaProject(topic, api, { source: { brokers: proxy.address, session_timeout: "2m" } });
  return { topic, proxy, api, job, count: (name) => proxy.requests.filter((asked) => asked === name).length };
}

describe.skipIf(NO_SERVERS)("a worker in a consumer group", () => {
  test("ends an outage with an empty fetch, while a partition stays idle", async () => {
    const { topic, proxy, job, count } = await setUp(2);
    job.start();
    await until(() => count("Fetch") > 1);
    proxy.onRequest = dropping("Fetch", 1);
    await until(() => logged(job, "warn").length > 0);
    await topic.sendIds(1, 0, 1);

    await until(() => logged(job, "info").includes("Kafka is back"));
    expect(logged(job, "warn")).toEqual([expect.stringContaining("waiting for Kafka")]);
  });

  test("commits 200 partitions in a few requests, where each commit is slow", async () => {
    const allCalled = gate();
    const { topic, proxy, api, job, count } = await setUp(200, () => {
      if (api.calls.length === 200) allCalled.open();
      return allCalled.opened;
    });
    await topic.sendIds(200);
    // Holding the first commit keeps the count from depending on how fast the partitions start.
    proxy.onRequest = (name) => name === "OffsetCommit" && allCalled.opened.then(() => sleep(40));

    // At the end of a run, each partition would first ask ClickHouse, whose speed would then decide the count.
    job.start();
    await allCalled.opened;
    await until(async () => (await topic.committed(job.name)).every((offset) => offset === 1), 100);
    expect(count("OffsetCommit")).toBeLessThan(100);
    expect(repeated(api)).toEqual([]);
  });

  test.each([
    ["OffsetCommit", 12, "OFFSET_METADATA_TOO_LARGE"],
    ["Heartbeat", 81, "GROUP_MAX_SIZE_REACHED"],
    ["Heartbeat", 999, "error code 999"],
  ])("stops where a %s is answered with code %i, which is not retriable", async (request, code, named) => {
    const { proxy, job } = await setUp(1);
    const COORDINATOR_LOAD_IN_PROGRESS = 14;
    const codes = [COORDINATOR_LOAD_IN_PROGRESS];
    proxy.onAnswer = (name, bytes) => name === request && bytes.writeInt16BE(codes.shift() ?? code, bytes.length - 2);

    await expect(job.start().done).rejects.toThrow(new RegExp(`group ${job.name}.*${named}`));
    expect(logged(job, "warn")[0]).toMatch(/waiting for Kafka.*LOAD_IN_PROGRESS/);
  });

  test.skipIf(NO_JAVA)("refuses a group whose members use the consumer protocol, and leaves it alone", async () => {
    const { topic, api, job } = await setUp(2);
    await topic.sendIds(4);
    await topic.joinWithJava(job.name);

    await expect(job.run()).rejects.toThrow(/has consumers that are not rowcall workers.*"group"/);
    expect([api.calls, await topic.committed(job.name)]).toEqual([[], [-1, -1]]);
  });
});
