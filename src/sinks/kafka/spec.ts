// A topic that gets each result at least once. Start at kafka-sink.ts. messages.ts makes the records.

import { join } from "node:path";
import { planTopic } from "../../clients/plan.js";
import { dataFolder } from "../../config/data-folder.js";
import { UsageError } from "../../core/errors.js";
import type { SinkSpec } from "../spec.js";
import { type KafkaSinkOptions, kafkaSinkOptions } from "./options.js";

export const kafkaSink: SinkSpec<KafkaSinkOptions> = {
  type: "kafka",
  options: kafkaSinkOptions,
  traits: ({ brokers, topic, key }) => ({ readsFields: key ? [key] : [], topic: { brokers, topic } }),
  plan(written, pipeline) {
    const { name, source, hasRequest, leader } = pipeline;
    const { topic, brokers, format, value = hasRequest ? "result" : "row" } = written;
    const losesFailures = value === "row" && !leader;
    const failed_topic = written.failed_topic ?? (losesFailures ? `${topic}.failed` : undefined);
    const options = { ...planTopic(written, pipeline, "the sink"), value, failed_topic };
    // No pipeline's name has a plus in it, so this is no pipeline's folder.
    const sentFolder = join(dataFolder(pipeline), `${name}+sent`);
    return {
      description: `each ${value} as ${format} to the topic ${topic} at ${brokers.join(",")}`,
      async create({ resultSchema: given, log }) {
        if (format === "avro" && value === "row" && !given.row && !source.typing.schemaMayComeLater)
          throw new UsageError(`rows go to ${topic} as Avro, so the source needs a "schema"`);
        const { KafkaSink, LoggedKafkaSink } = await import("./kafka-sink.js");
        const resultSchema = await (await import("./subject-schema.js")).subjectSchema(options, given);
        const fitsSentLog = source.stableOffsets && !source.commitsOffsets;
        if (!fitsSentLog) return new KafkaSink(options, resultSchema, log);
        return new LoggedKafkaSink({ ...options, sentFolder }, resultSchema, log);
      },
      inventory: async () => (await import("./inventory.js")).sentLogInventory(sentFolder, topic, failed_topic),
      hasRecords: async () => (await import("./kafka-sink.js")).hasRecords(options),
    };
  },
};
