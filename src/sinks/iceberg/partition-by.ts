// The config's `partition_by`. partitioning.ts compares it with a table.

import { listOf, text } from "../../config/values.js";

const FORMS =
  "a column, or year(column), month(column), day(column), hour(column), bucket(N, column) or truncate(N, column)";
const MAX_INT = 2 ** 31 - 1;

export interface PartitionTerm {
  /** As table metadata has it, such as `bucket[16]`. */
  transform: string;
  column: string;
}

export const partitionBy = listOf(
  text.superRefine((written, context) => {
    const isCut = /^\w+\([^)]*$/.test(written);
    const message = `must be ${FORMS}${isCut ? ". Within [ ], put quotes around an entry that has a comma" : ""}`;
    if (isCut || !parseTerm(written)) context.addIssue({ code: "custom", message });
  }),
);

/** Also takes Spark's plurals, as in days(ts), and Trino's order, as in bucket(id, 16). */
export function parseTerm(written: string): PartitionTerm | undefined {
  const [, called, inner = ""] = /^(\w+)\(\s*(.*?)\s*\)$/.exec(written.trim()) ?? [];
  if (!called) return { transform: "identity", column: written };
  const name = called.toLowerCase();
  if (/^(identity|(year|month|day|hour)s?)$/.test(name))
    return inner ? { transform: name.replace(/s$/, ""), column: inner } : undefined;
  const { count, column } =
    (/^(?<count>\d+)\s*,\s*(?<column>.+)$/.exec(inner) ?? /^(?<column>.+?)\s*,\s*(?<count>\d+)$/.exec(inner))?.groups ??
    {};
  const isValid = (name === "bucket" || name === "truncate") && Number(count) >= 1 && Number(count) <= MAX_INT;
  return isValid && column ? { transform: `${name}[${Number(count)}]`, column } : undefined;
}

export function termText({ transform, column }: PartitionTerm): string {
  if (transform === "identity") return column;
  const [name, count] = transform.split(/[[\]]/);
  return `${name}(${count ? `${count}, ` : ""}${column})`;
}
