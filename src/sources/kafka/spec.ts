// A topic, read by one member of a consumer group. Start at kafka-source.ts. The protocol is in src/clients/kafka.

import { planTopic } from "../../clients/plan.js";
import type { SourceSpec } from "../spec.js";
import { describeStart, parseStart } from "./group-start.js";
import { type KafkaOptions, kafkaOptions } from "./options.js";

export const kafkaSource: SourceSpec<KafkaOptions> = {
  type: "kafka",
  options: kafkaOptions,
  traits: ({ brokers, topic, registry }) => ({
    noun: "topic",
    hasEnd: false,
    stableOffsets: true,
    commitsOffsets: true,
    hasKeys: true,
    bringsSchema: !!registry,
    whyNotShared: undefined,
    topic: { brokers, topic },
  }),
  plan(written, { name, baseDir, secrets, locate, parseTime }) {
    const startAt =
      written.start === undefined ? undefined : parseStart(written.start, `${locate("start")}: start`, parseTime);
    const options = {
      ...planTopic(written, { baseDir, secrets }, "the source"),
      group: written.group ?? name,
      startAt,
    };
    const { topic, brokers, group, tls, sasl, format, registry, schema, prefix, columns } = options;
    const security = `${tls ? ", TLS" : ""}${sasl ? `, SASL ${sasl.mechanism}` : ""}`;
    const avro = registry ? `Avro, with the registry at ${registry.url}` : "plain Avro";
    const exactSchema = format === "avro" && !registry ? "declared" : undefined;
    return {
      typing: { schema, prefix, columns, exactSchema, schemaMayComeLater: !!registry && columns },
      describe: () => [
        ["source", `Kafka topic ${topic} at ${brokers.join(",")}, group ${group}${security}`],
        ...describeStart(startAt),
        ...(format === "avro" ? [["  format", avro] as [string, string]] : []),
      ],
      async create({ runtime, groupSuffix = "", needs, ...reading }) {
        const { KafkaSource } = await import("./kafka-source.js");
        return new KafkaSource(
          { ...options, ...reading, group: group + groupSuffix, withRecord: needs.record },
          runtime,
        );
      },
      group: { name: group, watch: async () => new (await import("./group-watcher.js")).GroupWatcher(options) },
      inventory: async () => (await import("./group-inventory.js")).groupInventory(options),
      producerOptions: options,
      createDecoder: async ({ declared, runtime }) =>
        (await import("./deserializer.js")).createDeserializer({ ...options, declared }, runtime),
    };
  },
};
