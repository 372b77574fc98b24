import { once } from "node:events";
import type { Readable } from "node:stream";
import { FatalError, messageOf } from "../core/errors.js";
import { printable } from "./printable.js";

export type Format = "jsonl" | "csv" | "table";

/** ClickHouse does the formatting. */
export const FORMATS: Record<Format, string> = {
  jsonl: "JSONEachRow",
  csv: "CSVWithNames",
  table: "PrettyCompactNoEscapes",
};

export async function printStream(stream: Readable): Promise<void> {
  const { stdout } = process;
  try {
    for await (const chunk of stdout.isTTY ? stream.setEncoding("utf8") : stream) {
      if (!stdout.write(stdout.isTTY ? printable(chunk) : chunk)) await once(stdout, "drain");
    }
  } catch (error) {
    throw new FatalError(
      `the output is cut short (${messageOf(error)}). If the query failed, ClickHouse's reason is at its end.`,
    );
  }
}
