import { z } from "zod";
import { tlsOptions } from "../../config/tls.js";
import { switchable, text } from "../../config/values.js";
import { registryOptions } from "./registry/options.js";

const broker = z.string().regex(/^[^\s/:]+:\d{1,5}$/, "must be host:port");

function splitAtCommas(value: string | string[]): unknown {
  if (typeof value !== "string" && !Array.isArray(value)) return value;
  return [value]
    .flat()
    .flatMap((item) => (typeof item === "string" ? item.split(",").map((part) => part.trim()) : item));
}

export const topicName = z
  .string()
  .regex(/^[\w.-]{1,249}$/, "must be a topic name: letters, digits, dots, dashes and underscores");

/** What a Kafka source and a Kafka sink share. */
export const topicKeys = {
  brokers: z
    .preprocess(splitAtCommas, z.array(broker).min(1, "must not be empty"))
    .describe("host:port of one or more brokers, as a list or separated by commas"),
  topic: topicName,
  format: z.enum(["json", "avro"]).default("json").describe("The format of each record's value"),
  registry: registryOptions
    .optional()
    .describe("A schema registry, for values that name their schema by its id: its URL, or that with a login"),
  tls: switchable(tlsOptions, false).describe("true, or certificates"),
  sasl: z
    .strictObject({ mechanism: z.enum(["plain", "scram-sha-256", "scram-sha-512"]), username: text, password: text })
    .optional(),
};

export type TopicOptions = z.infer<z.ZodObject<typeof topicKeys>>;

export function checkRegistry({ format, registry }: TopicOptions, context: z.RefinementCtx): void {
  if (registry && format !== "avro")
    context.addIssue({ code: "custom", path: ["registry"], message: 'has no effect without "format: avro"' });
  if (Array.isArray(registry?.subject))
    context.addIssue({ code: "custom", path: ["registry", "subject"], message: "must be one subject for a sink" });
}
