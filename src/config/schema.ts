import { z } from "zod";
import { requestOptions } from "../http/options.js";
import { clickhouseOptions } from "../sinks/clickhouse/options.js";
import { fileOptions } from "../sources/file/options.js";
import { kafkaOptions } from "../sources/kafka/options.js";
import { duration, integer, listOf, text } from "./values.js";

export const configSchema = z
  .strictObject({
    name: z
      .string()
      .regex(/^\w[\w.-]{0,99}$/, "must be up to 100 letters, digits, dots, dashes and underscores")
      .describe("The default consumer group and table, and part of every request_id"),
    source: z.discriminatedUnion("type", [kafkaOptions, fileOptions]),
    id: listOf(text).optional().describe("Fields that identify a row: one call for each id, however often it appears"),
    request: requestOptions.optional().describe("Left out, rows are copied as they are"),
    concurrency: integer(1, 10_000).default(20).describe("Calls in flight for each partition"),
    order: z.enum(["none", "key", "partition"]).default("none"),
    key: listOf(text).optional().describe("Fields that make the key for order: key. Left out: the Kafka record's key"),
    checkpoint: z
      .strictObject({ rows: integer(1, 1_000_000).default(10_000), interval: duration.prefault("1s") })
      .prefault({})
      .describe("Results are stored and committed at whichever comes first"),
    drain_timeout: duration.prefault("20s").describe("How long calls under way get after SIGINT or SIGTERM"),
    sinks: z
      .array(z.discriminatedUnion("type", [clickhouseOptions]))
      .length(1, "must list one sink. Leave it out for embedded ClickHouse")
      .prefault([{ type: "clickhouse" }]),
  })
  .superRefine(({ source, order, key }, context) => {
    if (order === "key" && !key && source.type !== "kafka") {
      context.addIssue({
        code: "custom",
        path: ["order"],
        message: 'is "key", but a file has no keys. Name the fields: "key: [user_id]"',
      });
    }
    if (order !== "key" && key)
      context.addIssue({ code: "custom", path: ["key"], message: 'has no effect without "order: key"' });
  });

export type Config = z.infer<typeof configSchema>;
