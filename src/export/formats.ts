import { extname } from "node:path";
import { UsageError } from "../core/errors.js";
import { csvWriter } from "../formats/csv/write.js";
import { jsonLinesWriter } from "../formats/json/write.js";
import type { CreateTableWriter } from "../formats/table-writer.js";
import { IN_64_BITS, type TimeRange } from "../types/out-of-range.js";

export interface ExportFormat {
  /** The format stores dates and decimals as such, so the types of a source's schema are worth passing on. */
  keepsTypes?: boolean;
  /** A column with no type would be text, so it gets the type on which all its values agree. */
  infersTypes?: boolean;
  /** The times that a typed column can hold. Without it, the format writes any other value as text. */
  range?: TimeRange;
  load(options: { sourceDelimiter: string | undefined; formulaGuard: boolean }): Promise<CreateTableWriter>;
}

const JSON_LINES: ExportFormat = { load: async () => jsonLinesWriter };

const FORMATS: Record<string, ExportFormat> = {
  ".csv": {
    // A source with semicolons comes from a spreadsheet that expects them.
    load: async ({ sourceDelimiter, formulaGuard }) =>
      csvWriter({ delimiter: sourceDelimiter === ";" ? ";" : ",", formulaGuard }),
  },
  ".tsv": { load: async ({ formulaGuard }) => csvWriter({ delimiter: "\t", formulaGuard }) },
  ".xlsx": { keepsTypes: true, load: async () => (await import("../formats/xlsx/write.js")).xlsxWriter },
  ".parquet": {
    keepsTypes: true,
    infersTypes: true,
    range: IN_64_BITS,
    load: async () => (await import("../formats/parquet/table-write.js")).parquetTableWriter,
  },
  ".jsonl": JSON_LINES,
  ".ndjson": JSON_LINES,
};

export function exportFormatOf(file: string): ExportFormat {
  const format = FORMATS[extname(file).toLowerCase()];
  if (format) return format;
  throw new UsageError(
    `cannot export to ${file}: the file's ending chooses the format. End it in .csv, .tsv, .xlsx, .parquet or .jsonl.`,
  );
}
