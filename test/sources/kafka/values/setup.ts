import { startApi } from "../../../support/api.js";
import { CLICKHOUSE_URL, query } from "../../../support/clickhouse.js";
import { BROKERS, topicNamed } from "../../../support/kafka.js";
import { uniqueName } from "../../../support/project.js";
import { localProject } from "../../../support/run.js";

export async function newTopic() {
  const topic = topicNamed(uniqueName());
  await topic.create(1);
  return topic;
}

/** A pipeline from a topic to ClickHouse. `source` and `config` are added to its config. */
export async function setUp(source = {}, config = {}, given = undefined) {
  const [api, topic] = [await startApi(), given ?? (await newTopic())];
  const job = localProject({
    source: { type: "kafka", brokers: BROKERS, topic: topic.name, ...source },
    request: { url: `${api.url}/{id}` },
    sinks: [{ type: "clickhouse", url: CLICKHOUSE_URL }],
    checkpoint: { interval: "50ms" },
    ...config,
  });
  const select = (columns) => query(`SELECT ${columns} FROM ${job.name} ORDER BY source_offset`);
  return {
    ...{ api, topic, job, select },
    send: (...values) => topic.send(values.map((value) => (value?.headers ? value : { value }))),
    inputs: async () => (await select("input")).map(({ input }) => input),
    withSource: (changes) => ({ source: { ...job.config.source, ...changes } }),
  };
}
