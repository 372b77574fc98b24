import { z } from "zod";
import { checkRegistry, topicKeys } from "../../clients/kafka/options.js";
import { duration, text } from "../../config/values.js";
import { schemaKeys } from "../schema-keys.js";

export const kafkaOptions = z
  .strictObject({
    type: z.literal("kafka"),
    ...topicKeys,
    ...schemaKeys,
    group: text.optional().describe("The consumer group. Left out: the pipeline's name"),
    start: z
      .string({ error: 'must be earliest, latest, or a time like 2025-01-15T10:00Z or "2h ago"' })
      .optional()
      .describe(
        'Where a group with no offsets begins: earliest, latest, or a time such as "2h ago". Left out: earliest',
      ),
    session_timeout: duration.prefault("10s").describe("How long a silent worker keeps its partitions"),
  })
  .superRefine(checkRegistry)
  .refine(({ format, schema, registry }) => format !== "avro" || schema || registry, {
    path: ["format"],
    message: 'is "avro", which needs "schema" or "registry"',
  });

export type KafkaOptions = z.infer<typeof kafkaOptions>;
