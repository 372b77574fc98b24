import { z } from "zod";
import { tlsOptions } from "../../config/tls.js";
import { duration, switchable, text } from "../../config/values.js";

const broker = z.string().regex(/^[^\s/:]+:\d{1,5}$/, "must be host:port");

function splitAtCommas(value: unknown): unknown {
  if (typeof value !== "string" && !Array.isArray(value)) return value;
  return [value]
    .flat()
    .flatMap((item) => (typeof item === "string" ? item.split(",").map((part) => part.trim()) : item));
}

export const kafkaOptions = z.strictObject({
  type: z.literal("kafka"),
  brokers: z
    .preprocess(splitAtCommas, z.array(broker).min(1, "must not be empty"))
    .describe("host:port of one or more brokers, as a list or separated by commas"),
  topic: z.string().regex(/^[\w.-]{1,249}$/, "must be a topic name: letters, digits, dots, dashes and underscores"),
  format: z.enum(["json"]).default("json"),
  group: text.optional().describe("The consumer group. Left out: the pipeline's name"),
  session_timeout: duration.prefault("10s").describe("How long a silent worker keeps its partitions"),
  tls: switchable(tlsOptions, false).describe("true, or certificates"),
  sasl: z
    .strictObject({ mechanism: z.enum(["plain", "scram-sha-256", "scram-sha-512"]), username: text, password: text })
    .optional(),
});

export type KafkaOptions = z.infer<typeof kafkaOptions>;
