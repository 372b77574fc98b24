import { LosslessNumber } from "lossless-json";
import { z } from "zod";
import { topicKeys } from "../../clients/kafka/options.js";
import { tlsOptions } from "../../config/tls.js";
import { compiles, duration, flag, integer, listOf, text } from "../../config/values.js";
import { schemaKeys } from "../schema-keys.js";
import { parseAddress } from "./address.js";

const MAX_PARTITIONS = 64;

/** A bound or a width is kept as text, so that no digit is lost. */
const exact = z
  .preprocess(
    (value: number | string) => ((value as unknown) instanceof LosslessNumber ? value.toString() : value),
    z.union([z.number(), text], "must be a number, a date or a time"),
  )
  .transform(String);

const splitOptions = z.strictObject({
  column: text.describe("An integer, decimal, date or timestamp column, best one with an index"),
  lower: exact.optional().describe("The first value that is read. Left out: the column's least"),
  upper: exact.optional().describe("The last value that is read. Left out: the column's greatest"),
  width: exact
    .prefault(100_000)
    .describe("The width of a batch: in the column's values, in days or seconds, or a time such as 6h"),
  partitions: integer(1, MAX_PARTITIONS).default(1).describe("Ranges of each batch, which are read at the same time"),
  nulls: flag.default(false).describe("Also read the rows that have no value in the column"),
});

const sql = text.transform((written) => written.replace(/[\s;]+$/, "").trim()).pipe(text);

const incrementalOptions = z.strictObject({
  column: text.describe(
    "An integer, decimal, date or timestamp column that rises when a row changes, best one with an index",
  ),
  overlap: exact
    .prefault(0)
    .describe("How far below the mark a load looks for rows that committed late: a time such as 10m, or a number"),
});

export const databaseOptions = z
  .strictObject({
    type: z.literal("database"),
    url: text
      .superRefine(compiles(parseAddress))
      .describe("The URL of PostgreSQL, MySQL, MariaDB, SQL Server or Oracle, native or JDBC"),
    username: text.optional().describe("In place of the URL's"),
    password: z.string().optional().describe("In place of the URL's"),
    tls: tlsOptions
      .optional()
      .describe("Certificates. With them the connection is encrypted, and a CA that is given is checked"),
    table: text.optional().describe("A table or a view, as name or schema.name"),
    where: sql.optional().describe("A condition in the database's SQL. Only the table's rows that meet it are read"),
    query: sql.optional().describe("A SELECT in the database's SQL, in place of table and where"),
    incremental: incrementalOptions
      .optional()
      .describe("Read only the rows that have changed since the latest load. Deletes are not seen"),
    columns: listOf(text).optional().describe("Left out: all"),
    allow_hidden_rows: flag
      .default(false)
      .describe("Let insert_overwrite replace a table though row-level security may hide rows of this one"),
    split: splitOptions.optional().describe("Left out, the table is one streamed read"),
    ranges: z
      .strictObject({
        brokers: topicKeys.brokers,
        topic: topicKeys.topic,
        tls: topicKeys.tls,
        sasl: topicKeys.sasl,
        client_id: topicKeys.client_id,
        group: text.optional().describe("The consumer group. Left out: the pipeline's name"),
        session_timeout: duration.prefault("10s").describe("How long a silent worker keeps its ranges"),
      })
      .optional()
      .describe('A topic through which "rowcall split" hands the ranges to workers on several machines'),
    prefix: schemaKeys.prefix,
  })
  .refine(({ ranges, split }) => !ranges || split, { path: ["ranges"], message: 'needs "split"' })
  .superRefine(({ table, query, where, incremental, ranges }, context) => {
    const refuse = (key: string, message: string): void => context.addIssue({ code: "custom", path: [key], message });
    if (!table && !query) refuse("table", 'is required, unless the source has a "query"');
    if (table && query) refuse("query", 'takes the place of "table". Remove one of them');
    if (where && query) refuse("where", 'goes with "table". Put the condition into the query');
    if (incremental && ranges)
      refuse("incremental", 'cannot be shared by workers. Remove "ranges", and "split" still reads in parallel');
  })
  .transform(({ columns, ...options }) => ({ ...options, select: columns }));

export type DatabaseOptions = z.infer<typeof databaseOptions>;
export type IncrementalOptions = z.infer<typeof incrementalOptions>;
export type SplitOptions = z.infer<typeof splitOptions>;
