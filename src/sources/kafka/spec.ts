// A topic, read by one member of a consumer group. Start at kafka-source.ts. The protocol is in src/clients/kafka.

import { planTopic } from "../../clients/plan.js";
import { UsageError } from "../../core/errors.js";
import type { SourceSpec } from "../spec.js";
import { describeStart, parseStart } from "./group-start.js";
import { type KafkaOptions, kafkaOptions } from "./options.js";
import { declaredSchema } from "./values/declared.js";

export const kafkaSource: SourceSpec<KafkaOptions> = {
  type: "kafka",
  options: kafkaOptions,
  traits: ({ brokers, topic, format, registry }) => ({
    noun: "topic",
    hasEnd: false,
    stableOffsets: true,
    commitsOffsets: true,
    hasKeys: true,
    bringsSchema: !!registry && format !== "json",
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
    const { topic, brokers, group, tls, sasl, format, registry, prefix, columns } = options;
    const security = `${tls ? ", TLS" : ""}${sasl ? `, SASL ${sasl.mechanism}` : ""}`;
    const declared = declaredSchema(options, baseDir);
    const exactSchema = format !== "json" && !registry ? "declared" : undefined;
    return {
      typing: {
        declared,
        prefix,
        columns,
        exactSchema,
        schemaMayComeLater: !!registry && format !== "json" && columns,
      },
      describe: () => [
        ["source", `Kafka topic ${topic} at ${brokers.join(",")}, group ${group}${security}`],
        ...describeStart(startAt),
        ...describeFormat(options),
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
      producerOptions() {
        if (format === "avro" ? declared?.events || Array.isArray(registry?.subject) : format !== "json" || registry)
          throw new UsageError(
            `generate writes one event type, as plain JSON or as Avro, and the config's source reads ${format === "avro" ? "several types" : formatName(options)}`,
          );
        return { ...options, format: format as "json" | "avro" };
      },
      createDecoder: async ({ declared, runtime }) =>
        (await import("./deserializer.js")).createDeserializer({ ...options, declared }, runtime),
    };
  },
};

function formatName({ format, registry }: KafkaOptions): string {
  const name = { json: "JSON", avro: "Avro", protobuf: "Protobuf", text: "text" }[format];
  return registry ? `${name}, with the registry at ${registry.url}` : `plain ${name}`;
}

function describeFormat(options: KafkaOptions): [string, string][] {
  return options.format === "json" && !options.registry ? [] : [["  format", formatName(options)]];
}
