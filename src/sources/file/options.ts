import { z } from "zod";
import { accessKeys, BUCKET_NAME } from "../../clients/object-store/options.js";
import { compiles, flag, integer, text } from "../../config/values.js";
import type { RowTyping } from "../../rows/typing.js";
import { schemaKeys } from "../schema-keys.js";
import { endingOf, type FileFormat, formatOf, hasCells, isTyped, whyNoFormat } from "./formats.js";

export const STANDARD_INPUT = "-";
export const GLOB = /[*?[{]/;

const written = z.strictObject({
  type: z.literal("file"),
  path: text.describe('A file, a folder, a glob, or one of them under s3://bucket. "-" is standard input'),
  format: z
    .enum(["csv", "xlsx", "jsonl", "json", "avro", "parquet"])
    .optional()
    .describe("Left out, the file's ending decides"),
  sheet: z
    .union([text, z.number()])
    .transform(String)
    .optional()
    .describe("The name of a workbook's sheet. Left out: the first visible sheet that has data"),
  header: z
    .array(z.union([text, z.number()]).transform(String), { error: "must list the columns' names, as in [id, name]" })
    .min(1)
    .refine((names) => new Set(names).size === names.length, "must not have a name twice")
    .optional()
    .describe("The names of the columns, for a CSV file or a sheet that has no header"),
  delimiter: z
    .string()
    .regex(/^[\t -!#-~]$/, 'must be one ASCII character. A tab is "\\t", in double quotes')
    .optional()
    .describe("Between CSV cells. Left out: the comma, semicolon, tab or bar that the file has"),
  quotes: flag.default(true).describe("With false, a quote in a CSV file is text like any other"),
  header_line: integer(1, 1000)
    .optional()
    .describe("The line of the header in a CSV file or a sheet. Left out, it is looked for"),
  encoding: text
    .superRefine(compiles((label) => new TextDecoder(label)))
    .optional()
    .describe("Such as windows-1250 or shift_jis. Left out: UTF-8, UTF-16 or Windows-1252"),
  date_order: z.enum(["dmy", "mdy"]).optional().describe("Under a schema: whether 03/04/2025 is in April or in March"),
  decimal_mark: z
    .enum([".", ","])
    .optional()
    .describe("Under a schema: what 1,234 and 1.234 have before their fraction"),
  ...schemaKeys,
  ...accessKeys,
});

export const fileOptions = written.transform((options, context) => {
  const refuse = (key: string, message: string): void => context.addIssue({ code: "custom", path: [key], message });
  const { path } = options;
  const format = options.format === "json" ? "jsonl" : (options.format ?? formatOf(path));
  const bucket = inBucket(path)?.bucket;
  const scheme = /^([a-z][a-z\d]+):\/\//i.exec(path)?.[1];
  // A folder's files give its format later.
  const isNamedAsFile = /^\.[a-z]+$/.test(endingOf(path)) && !path.endsWith("/") && !/^s3:\/\/[^/]*$/i.test(path);
  if (scheme && bucket === undefined)
    refuse("path", `begins with ${scheme}://, but only local files and s3:// are read. Download the file first`);
  else if (bucket !== undefined && !BUCKET_NAME.test(bucket))
    refuse("path", "must begin with a bucket's name, in lower case and with no wildcard, as in s3://bucket/key");
  else if (!format && (isNamedAsFile || path === STANDARD_INPUT)) refuse("path", whyNoFormat(path));
  if (!options.access_key !== !options.secret_key)
    refuse(options.access_key ? "access_key" : "secret_key", 'needs both "access_key" and "secret_key", or neither');
  if (options.header && options.header_line)
    refuse("header_line", 'says where the header is, but "header" is for a file with none. Keep one of them');
  const misfit = format && misfitKey(options, format);
  if (misfit) refuse(misfit, `has no effect on a ${format} file`);
  return { ...options, format };
});

export type FileOptions = z.infer<typeof fileOptions>;

export function inBucket(path: string): { bucket: string; key: string } | undefined {
  const [, bucket, key = ""] = /^s3:\/\/([^/]*)\/?(.*)$/is.exec(path) ?? [];
  return bucket === undefined ? undefined : { bucket, key };
}

/** A key that the format cannot honour, and that would change which rows are read. */
export function misfitKey(
  { sheet, header }: Pick<FileOptions, "sheet" | "header">,
  format: FileFormat,
): string | undefined {
  if (sheet !== undefined && format !== "xlsx") return "sheet";
  return header && !hasCells(format) ? "header" : undefined;
}

/** A sentence for each key that is set and has no effect. Earlier releases took these keys, so they are not refused. */
export function idleKeys(options: FileOptions, format: FileFormat | undefined): string[] {
  const { path, quotes, schema, columns } = options;
  const onFormat = `on a ${format} file`;
  const rules: [keys: (keyof FileOptions)[], isIdle: boolean, why: string][] = [
    [["delimiter", ...(quotes ? [] : ["quotes" as const])], !!format && format !== "csv", onFormat],
    [["header_line"], !!format && !hasCells(format), onFormat],
    [["encoding"], format === "xlsx" || isTyped(format), onFormat],
    [
      ["date_order", "decimal_mark"],
      isTyped(format) || !schema || !columns,
      isTyped(format) ? onFormat : 'without a "schema" that gives columns',
    ],
    [
      ["endpoint", "region", "access_key", "session_token", "profile", "virtual_host", "tls"],
      !inBucket(path),
      "on a path that is not s3://",
    ],
  ];
  return rules.flatMap(([keys, isIdle, why]) =>
    keys.filter((key) => isIdle && options[key] !== undefined).map((key) => `"${key}" has no effect ${why}`),
  );
}

export function textTyping(
  { date_order, decimal_mark }: FileOptions,
  format: FileFormat | undefined,
): RowTyping["text"] {
  return isTyped(format) ? undefined : { date_order, decimal_mark, isAllText: hasCells(format) };
}
