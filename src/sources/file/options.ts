import { extname } from "node:path";
import { z } from "zod";
import { text } from "../../config/values.js";

const FORMATS: Record<string, "csv" | "jsonl" | undefined> = {
  ".csv": "csv",
  ".tsv": "csv",
  ".jsonl": "jsonl",
  ".ndjson": "jsonl",
  ".json": "jsonl",
};

export const fileOptions = z
  .strictObject({
    type: z.literal("file"),
    path: text.describe("A CSV file with a header, or a file with one JSON object on each line"),
    format: z.enum(["csv", "jsonl"]).optional().describe("Left out, the file's ending decides"),
    delimiter: z
      .string()
      .regex(/^[\t -!#-~]$/, "must be one ASCII character")
      .optional()
      .describe("Between CSV cells. Left out: a tab for .tsv, otherwise a comma"),
  })
  .transform((options, context) => {
    const ending = extname(options.path).toLowerCase();
    const format = options.format ?? FORMATS[ending];
    if (format === "jsonl") return { ...options, format };
    if (format === "csv")
      return { ...options, format, delimiter: options.delimiter ?? (ending === ".tsv" ? "\t" : ",") };
    const message = 'has no known ending. Add "format: csv" or "format: jsonl"';
    context.addIssue({ code: "custom", path: ["path"], message });
    return z.NEVER;
  });

export type FileOptions = z.infer<typeof fileOptions>;
