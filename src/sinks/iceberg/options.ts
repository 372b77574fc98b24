import { z } from "zod";
import { checkStore, storeKeys } from "../../clients/object-store/options.js";
import { tlsOptions } from "../../config/tls.js";
import { duration, flag, httpUrl, integer, listOf, text } from "../../config/values.js";
import { authOptions } from "../../http/auth/index.js";
import { partitionBy } from "./partition-by.js";

const catalogOptions = z.strictObject({
  url: httpUrl.describe("Without /v1"),
  warehouse: text.optional().describe("Which of the server's warehouses"),
  auth: authOptions.optional().describe("As a request's"),
  tls: tlsOptions.optional(),
});

export const icebergOptions = z
  .strictObject({
    type: z.literal("iceberg"),
    table: z
      .string()
      .regex(/^[\w-]+(\.[\w-]+){2,}$/, "must be catalog.schema.table, of letters, digits, dashes and underscores")
      .describe("catalog.schema.table"),
    ...storeKeys,
    location: text.optional().describe("s3://… or a folder. Left out: schema/table in the bucket or the path"),
    catalog: z
      .preprocess(
        (value: string | z.input<typeof catalogOptions>) => (typeof value === "string" ? { url: value } : value),
        catalogOptions,
      )
      .optional()
      .describe("A REST catalog: its URL, or that with a login. Left out, the table's own folder says what is current"),
    strategy: z
      .enum(["append", "merge_upsert", "merge_insert", "insert_overwrite"])
      .default("append")
      .describe("What new rows do to those that are there"),
    key: listOf(text)
      .optional()
      .describe("The columns by which a merge matches rows. Left out: the source table's primary key"),
    allow_failed_rows: flag.default(false).describe("Let insert_overwrite replace the table though rows have failed"),
    create_table: flag.default(false).describe("Make the table, from the source's columns, if there is none"),
    partition_by: partitionBy
      .optional()
      .describe("Such as day(created_at). A new table gets these partitions, and an existing one must have them"),
    add_columns: flag
      .default(false)
      .describe("Add the columns that the table lacks, and widen the types that Iceberg can widen"),
    keep_snapshots: z
      .union([integer(1, 1_000_000), z.literal("all")], 'must be a whole number from 1 to 1000000, or "all"')
      .optional()
      .describe("How many of the latest snapshots stay. Left out: 100 in a table that rowcall made, and else all"),
    compact: flag
      .optional()
      .describe(
        "Rewrite small data files into larger ones. Left out: in a table that rowcall made, or with keep_snapshots",
      ),
    interval: duration.prefault("60s").describe("How long rows wait for a commit at most"),
  })
  .superRefine((options, context) => {
    const { bucket, path, location, catalog, key, strategy } = options;
    const isPlaced = bucket || path || !(location || catalog);
    checkStore(isPlaced ? options : { ...options, bucket: "any" }, context);
    if (key && !strategy.startsWith("merge"))
      context.addIssue({ code: "custom", path: ["key"], message: "has no effect without a merge as the strategy" });
    if (options.allow_failed_rows && strategy !== "insert_overwrite")
      context.addIssue({
        code: "custom",
        path: ["allow_failed_rows"],
        message: "has no effect without insert_overwrite as the strategy",
      });
  });

export type IcebergOptions = z.infer<typeof icebergOptions>;
