import { expect, onTestFinished, test } from "vitest";
import { kafkaServer } from "../../../scripts/services/kafka.js";
import { repeated, startApi } from "../../support/api.js";
import { audit } from "../../support/clickhouse.js";
import { createTopic, kafkaProject, NO_JAVA, NO_SERVERS } from "../../support/kafka.js";
import { tempDir } from "../../support/project.js";
import { gate, range, until } from "../../support/wait.js";

test.skipIf(NO_SERVERS || NO_JAVA)(
  "a broker that freezes holds up only the partition that has no other replica",
  async () => {
    const properties = { "offsets.topic.replication.factor": 2, "default.replication.factor": 2 };
    const first = await kafkaServer(tempDir(), { properties });
    const second = await kafkaServer(tempDir(), { properties, join: { cluster: first.cluster, nodeId: 2 } });
    onTestFinished(() => Promise.all([first.stop(), second.stop()]));
    const [, { pid }] = await Promise.all([first.start(), second.start()]);
    const frozen = gate();
    const startOn = async (replicas) => {
      const topic = await createTopic(2, { brokers: first.address, replicas });
      // Enough that each partition has to fetch again after the freeze.
      await topic.send(
        range(10_000).map((id) => ({ partition: id % 2, value: JSON.stringify({ id, pad: "x".repeat(1000) }) })),
      );
      const api = await startApi(() => frozen.opened);
      const pipeline = kafkaProject(topic, api, {
        source: { brokers: [second.address, first.address], session_timeout: "20s" },
      });
      const worker = pipeline.worker("--to-end");
      await until(() => api.inFlight === 40);
      return {
        api,
        pipeline,
        worker,
        called: (partition) => api.calls.filter(({ id }) => id % 2 === partition).length,
      };
    };
    const replicated = await startOn([
      [2, 1],
      [1, 2],
    ]);
    const single = await startOn([[1], [2]]);

    process.kill(pid, "SIGSTOP");
    frozen.open();
    expect((await replicated.worker.done).code).toBe(0);
    await until(() => single.called(0) === 5000, 250);
    expect(single.called(1)).toBeLessThan(5000);
    process.kill(pid, "SIGCONT");

    expect((await single.worker.done).code).toBe(0);
    for (const { api, pipeline } of [replicated, single]) {
      expect(await audit(pipeline.name)).toEqual({ results: 10_000, ids: 10_000, own: 10_000 });
      expect(repeated(api)).toEqual([]);
    }
  },
);
