import { z } from "zod";
import { answerLogOptions } from "../answer-log/options.js";
import { oneLine } from "../http/auth/fixed.js";
import { sessionOptions } from "../http/auth/session-options.js";
import { oauth2Options } from "../http/auth/token-options.js";
import { requestsOptions } from "../http/request/options.js";
import { monitorOptions } from "../monitor/options.js";
import { refreshOptions } from "../refresh/options.js";
import { reportOptions } from "../report/options.js";
import { expressionKeys } from "../rows/expression-keys.js";
import { DEFAULT_SINK } from "../sinks/list.js";
import { outOfRangeOption } from "../types/out-of-range.js";
import { BUILT_IN, type Components, outlineOf } from "./outline.js";
import { checkRules } from "./rules.js";
import { tlsOptions } from "./tls.js";
import { age, duration, integer, listOf, switchable, text } from "./values.js";

/** A section whose `type` names one of the specs. */
function sectionOf(specs: { options: z.ZodType }[]): z.ZodType<{ type: string }, { type: string }> {
  return z.discriminatedUnion("type", specs.map(({ options }) => options) as [z.ZodObject]) as never;
}

const keysFor = ({ sources, sinks }: Components) =>
  z.strictObject({
    name: z
      .string()
      .regex(/^\w[\w.-]{0,99}$/, "must be up to 100 letters, digits, dots, dashes and underscores")
      .describe("The default consumer group and table, and part of every request_id"),
    source: sectionOf(sources).describe("Where the rows come from"),
    fields: expressionKeys.fields,
    where: expressionKeys.where,
    id: listOf(text).optional().describe("Fields that identify a row: one call for each id, however often it appears"),
    request: requestsOptions
      .optional()
      .describe("One request, or a list of named ones. Left out, rows are copied as they are"),
    each: expressionKeys.each,
    columns: expressionKeys.columns,
    out_of_range: outOfRangeOption,
    refresh: refreshOptions
      .optional()
      .describe("With id: keeps each result up to date with its row. Left out, a run never calls a stored row again"),
    concurrency: z
      .union([z.literal("auto"), integer(1, 10_000)], 'must be a whole number from 1 to 10000, or "auto"')
      .default(20)
      .describe(
        "Calls in flight for each partition, or for all the files of a file source together. With auto, rowcall finds the number",
      ),
    max_concurrency: integer(1, 10_000)
      .optional()
      .describe("The most calls in flight that auto gives one worker. Left out: 1000"),
    order: z.enum(["none", "key", "partition"]).default("none").describe("Which rows must run one after another"),
    key: listOf(text).optional().describe("Fields that make the key for order: key. Left out: the Kafka record's key"),
    checkpoint: z
      .strictObject({ rows: integer(1, 1_000_000).default(10_000), interval: duration.prefault("1s") })
      .prefault({})
      .describe("Results are stored and committed at whichever comes first"),
    answer_log: switchable(answerLogOptions, true).describe(
      "Keeps each answer in the data folder until its row is stored, so that a kill repeats only the calls in flight",
    ),
    drain_timeout: duration.prefault("20s").describe("How long calls under way get after SIGINT or SIGTERM"),
    sinks: z
      .array(sectionOf(sinks))
      .min(1, "must not be empty. Leave it out for embedded ClickHouse")
      .prefault([DEFAULT_SINK])
      .describe("Where results go. Left out: embedded ClickHouse"),
    retention: age
      .optional()
      .describe(
        "How long ClickHouse keeps a result. A row with no result is called again when it is read. Left out: for ever",
      ),
    report: switchable(reportOptions, false).describe("A Parquet file and a JSON report for each minute of event time"),
    monitor: switchable(monitorOptions, false).describe("Where a worker serves the dashboard"),
  });

export type Config = z.infer<ReturnType<typeof keysFor>>;
export type WrittenKeys = z.input<ReturnType<typeof keysFor>>;

export function configSchemaFor(components: Components): z.ZodType<Config> {
  return keysFor(components).superRefine((config, context) => {
    // A section that is refused already may have no type.
    if ([config.source, ...config.sinks].some((section) => !section.type)) return;
    const refuse = (key: string, message: string): void => context.addIssue({ code: "custom", path: [key], message });
    checkRules(config, outlineOf(config, components), refuse);
  });
}

export const configSchema = configSchemaFor(BUILT_IN);

export const tokenServerSchema = z.strictObject({
  auth: z.discriminatedUnion("type", [oauth2Options, sessionOptions]),
  secret: oneLine.min(16, "must be at least 16 characters long").describe("What workers present to get the token"),
  host: text.default("127.0.0.1"),
  port: integer(0, 65_535).default(8472),
  tls: tlsOptions
    .refine(({ cert }) => cert, "needs cert and key")
    .optional()
    .describe("The server's own. With ca, workers need certificates"),
});
