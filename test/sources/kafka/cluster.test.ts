import { expect, onTestFinished, test } from "vitest";
import { kafkaServer } from "../../../scripts/services/kafka.js";
import { repeated, startApi } from "../../support/api.js";
import { audit } from "../../support/clickhouse.js";
import { createTopic, kafkaProject, NO_JAVA, NO_SERVERS } from "../../support/kafka.js";
import { tempDir } from "../../support/project.js";
import { gate, until } from "../../support/wait.js";

test.skipIf(NO_SERVERS || NO_JAVA)(
  "a broker that freezes holds up only the partition that has no other replica",
  async () => {
    const properties = { "offsets.topic.replication.factor": 2, "default.replication.factor": 2 };
    const first = await kafkaServer(tempDir(), { properties });
    const second = await kafkaServer(tempDir(), { properties, join: { cluster: first.cluster, nodeId: 2 } });
    onTestFinished(() => Promise.all([first.stop(), second.stop()]));
    const [, { pid }] = await Promise.all([first.start(), second.start()]);
    const topic = await createTopic(3, { brokers: first.address, replicas: [[2, 1], [1], [2]] });
    // Enough that each partition has to fetch again after the freeze.
    const pad = "x".repeat(1000);
    await topic.send(
      Array.from({ length: 18_000 }, (_, id) => ({ partition: id % 3, value: JSON.stringify({ id, pad }) })),
    );
    const frozen = gate();
    const api = await startApi(() => frozen.opened);
    const pipeline = kafkaProject(topic, api, {
      source: { brokers: [second.address, first.address], session_timeout: "20s" },
    });
    const called = (partition) => [...api.counts.keys()].filter((id) => id % 3 === partition).length;

    const worker = pipeline.worker("--to-end");
    await until(() => api.inFlight === 60);
    process.kill(pid, "SIGSTOP");
    frozen.open();
    await until(() => called(0) === 6000 && called(1) === 6000, 250);
    expect(called(2)).toBeLessThan(6000);
    process.kill(pid, "SIGCONT");

    expect((await worker.done).code).toBe(0);
    expect(await audit(pipeline.name)).toEqual({ results: 18_000, ids: 18_000, own: 18_000 });
    expect(repeated(api)).toEqual([]);
  },
);
