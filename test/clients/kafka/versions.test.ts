import { describe, expect, test } from "vitest";
import { check } from "../../../src/cli/commands/check.js";
import { generate } from "../../../src/cli/commands/generate.js";
import { reset } from "../../../src/cli/commands/reset.js";
import { GroupWatcher } from "../../../src/sources/kafka/group-watcher.js";
import { startApi } from "../../support/api.js";
import { BROKERS, calledIds, createTopic, NO_SERVERS, topicNamed } from "../../support/kafka.js";
import { startKafkaProxy } from "../../support/kafka-proxy.js";
import { uniqueName } from "../../support/project.js";
import { commandOn, localKafkaProject, logged } from "../../support/projects/local-kafka.js";
import { range } from "../../support/wait.js";

/** Reads a list such as "Fetch 4-6, OffsetDelete none". */
function offers(text) {
  const offer = (versions) => (versions === "none" ? null : versions.split("-").map(Number));
  return Object.fromEntries([...text.matchAll(/(\w+) ([\w-]+)/g)].map(([, api, versions]) => [api, offer(versions)]));
}

/** Those of Event Hubs and Redpanda are from logs in Azure/azure-event-hubs-for-kafka#69, oliveigah/klife#13 and platformatic/kafka#51. */
const BROKER_KINDS = {
  "Apache Kafka": "",
  "Event Hubs in 2019": `Produce 3-5, Fetch 4-6, ListOffsets 0-2, Metadata 0-5, OffsetCommit 0-3, OffsetFetch 0-3,
    FindCoordinator 0-1, JoinGroup 0-2, Heartbeat 0-1, LeaveGroup 0-1, SyncGroup 0-1, DescribeGroups 0-1, ListGroups 0-1,
    CreateTopics 0-2, OffsetForLeaderEpoch 0-0, DescribeConfigs none, OffsetDelete none`,
  "Event Hubs": "Produce 0-7, Fetch 4-6, ListOffsets 0-8, Metadata 0-5, OffsetDelete none",
  Redpanda: "Produce 0-7, Fetch 4-11, ListOffsets 0-4, Metadata 0-7, OffsetFetch 1-7, FindCoordinator 0-3",
  "the oldest that rowcall speaks": `Produce 3-3, Fetch 4-4, ListOffsets 2-2, Metadata 4-4, OffsetCommit 2-2, OffsetFetch 3-3,
    FindCoordinator 0-0, JoinGroup 1-1, Heartbeat 0-0, LeaveGroup 0-0, SyncGroup 0-0, DescribeGroups 0-0, ListGroups 0-0,
    DeleteGroups 0-0, CreateTopics 2-2, OffsetForLeaderEpoch none`,
};

async function behind(offered, topic, sink = {}) {
  const [proxy, api] = [await startKafkaProxy(BROKERS, offers(offered)), await startApi()];
  const copy = topicNamed(uniqueName());
  const sinks = [{ type: "kafka", brokers: proxy.address, topic: copy.name, partitions: 2, ...sink }];
  return { proxy, api, copy, job: localKafkaProject(topic, api, { source: { brokers: proxy.address }, sinks }) };
}

describe.skipIf(NO_SERVERS)("protocol versions", () => {
  test.each(Object.entries(BROKER_KINDS))("every command works with the versions of %s", async (_, offered) => {
    const topic = await createTopic(2);
    await topic.sendIds(6);
    const { proxy, api, copy, job } = await behind(offered, topic);

    expect(await commandOn(job, check, { connect: true })).toMatchObject({ code: 0 });
    expect(await job.run()).toMatchObject({ ok: 6 });
    expect(calledIds(api)).toEqual(range(6));
    expect((await copy.ends()).reduce((sum, end) => sum + end)).toBe(6);
    await commandOn(job, generate, { count: 4 });
    const watcher = new GroupWatcher({ brokers: [proxy.address], topic: topic.name, group: job.name });
    const [first, second] = await watcher.positions().finally(() => watcher.close());
    expect([first.committed, second.committed, first.lag + second.lag]).toEqual([3, 3, 4]);
    await commandOn(job, reset, { yes: true });
    expect(await topic.committed(job.name)).toEqual([-1, -1]);
    expect([proxy.notOffered, logged(job, "warn")]).toEqual([[], []]);
  });

  test("each version of Fetch and Produce is read, and aborted records are left out", async () => {
    const topic = await createTopic(2);
    await (await topic.begin(2, 100)).abort();
    await topic.sendIds(4);
    await Promise.all(
      range(8, 4).map(async (version) => {
        const { proxy, api, job } = await behind(`Fetch 4-${version}, Produce 3-${version - 1}`, topic);
        await job.run();
        expect([version, calledIds(api), proxy.notOffered, logged(job, "warn")]).toEqual([version, range(4), [], []]);
      }),
    );
  });

  test.each([
    ["Fetch 0-3", "offers Fetch v0 to v3, and rowcall needs v4 to v11 of it"],
    ["Produce 9-13", "offers Produce v9 to v13, and rowcall needs v3 to v7 of it"],
    ["SyncGroup none", "does not offer SyncGroup, and rowcall needs v0 to v3 of it"],
    ["Metadata 0-3", "offers Metadata v0 to v3, and rowcall needs v4 to v6 of it"],
  ])("check and run both name the API where a broker has %s", async (offered, problem) => {
    const topic = await createTopic(1);
    await topic.sendIds(1);
    const { proxy, job } = await behind(offered, topic);
    const message = `Kafka at ${proxy.address} ${problem}`;

    expect(await commandOn(job, check, { connect: true })).toEqual({
      code: 1,
      output: expect.stringContaining(message),
    });
    await expect(job.run()).rejects.toThrow(message);
    expect(proxy.notOffered).toEqual([]);
  });

  test("records go uncompressed to a broker that refuses compression, with a warning", async () => {
    const topic = await createTopic(1);
    await topic.sendIds(1);
    const { proxy, job } = await behind("", topic, { partitions: 1 });
    const UNSUPPORTED_FOR_MESSAGE_FORMAT = 43;
    const isPlain = [];
    proxy.onRequest = (api, bytes) => void (api === "Produce" && isPlain.push(bytes.includes('"request_id":')));
    // The error code comes before three offsets and the throttle time.
    proxy.onAnswer = (api, bytes) =>
      api === "Produce" && !isPlain.at(-1) && bytes.writeInt16BE(UNSUPPORTED_FOR_MESSAGE_FORMAT, bytes.length - 30);

    expect(await job.run()).toMatchObject({ ok: 1 });
    expect([isPlain, logged(job, "warn")]).toEqual([[false, true], [expect.stringContaining("refuses gzip")]]);
  });
});
