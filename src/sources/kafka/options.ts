import { z } from "zod";
import { topicKeys } from "../../clients/kafka/options.js";
import { duration, text } from "../../config/values.js";
import { schemaKeys } from "../schema-keys.js";

export const kafkaOptions = z
  .strictObject({
    type: z.literal("kafka"),
    ...topicKeys,
    ...schemaKeys,
    format: z.enum(["json", "avro", "protobuf", "text"]).default("json").describe("The format of each record's value"),
    schema: schemaKeys.schema.describe(
      "An Avro schema, or a .proto file for Protobuf. Rows are checked against it, and its fields become columns",
    ),
    message: text.optional().describe("The Protobuf message that the topic holds, where its file has several"),
    group: text.optional().describe("The consumer group. Left out: the pipeline's name"),
    start: z
      .string({ error: 'must be earliest, latest, or a time like 2025-01-15T10:00Z or "2h ago"' })
      .optional()
      .describe(
        'Where a group with no offsets begins: earliest, latest, or a time such as "2h ago". Left out: earliest',
      ),
    session_timeout: duration.prefault("10s").describe("How long a silent worker keeps its partitions"),
  })
  .superRefine(({ format, schema, message, registry }, context) => {
    const refuse = (key: string, problem: string): void =>
      context.addIssue({ code: "custom", path: [key], message: problem });
    const isProto = schema !== undefined && isProtoFile(schema);
    if (isProto && format !== "protobuf") refuse("schema", 'is a .proto file, which needs "format: protobuf"');
    else if (format === "avro" && !schema && !registry)
      refuse("format", 'is "avro", which needs "schema" or "registry"');
    if (format === "protobuf" && !isProto && !registry)
      refuse("format", 'is "protobuf", which needs a .proto file as "schema", or "registry"');
    if (message && format !== "protobuf") refuse("message", 'has no effect without "format: protobuf"');
    if (message && Array.isArray(registry?.subject)) refuse("message", "cannot be used with a list of subjects");
    if (format === "text" && registry) refuse("registry", 'has no effect with "format: text"');
    if (format === "text" && schema) refuse("schema", 'cannot be used with "format: text", whose one field is "value"');
  });

export function isProtoFile(path: string): boolean {
  return /\.proto$/i.test(path);
}

export type KafkaOptions = z.infer<typeof kafkaOptions>;
