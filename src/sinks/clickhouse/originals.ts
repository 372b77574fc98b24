// ClickHouse's dates have a narrower range than those of the other sinks, which get their results from here. So a value that
// had to be replaced is kept in the result's hidden context, and is put back when the result is read.

import { type JsonObject, parseJson, printJson } from "../../core/json.js";
import type { Result } from "../../rows/result.js";
import { restoreOriginal } from "../../types/extremes.js";
import type { TimeRange } from "../../types/out-of-range.js";
import { NANOS_RANGE } from "../../types/scalars.js";
import type { Field } from "../../types/type.js";

const FIRST = "1900-01-01 00:00:00.000000000";

/** Of Date32 and DateTime64. */
export const IN_CLICKHOUSE: TimeRange = {
  usual: [FIRST, "2299-12-31 23:59:59.999999999"],
  nanos: [FIRST, `${NANOS_RANGE[1].slice(0, 19)}.000000000`],
};

/** SQL on the raw table. */
export const hasOriginals = `position(_rowcall_context, '"originals":') > 0`;

/** `fitted` is `given`, with values replaced. */
export function keepingOriginals(given: Result, fitted: Result): Result {
  if (fitted === given) return given;
  const replaced = Object.entries(given.columns).filter(([name, value]) => value !== fitted.columns[name]);
  const context = given.context ? (parseJson(given.context) as JsonObject) : {};
  return { ...fitted, context: printJson({ ...context, originals: Object.fromEntries(replaced) }) };
}

/** The reverse of `keepingOriginals`, in place. */
export function restoreOriginals(result: Result, fields: Field[]): void {
  if (!result.context?.includes('"originals":')) return;
  const { originals = {}, ...context } = parseJson(result.context) as { originals?: JsonObject };
  for (const { name, type } of fields)
    if (Object.hasOwn(originals, name)) restoreOriginal(result.columns, name, type, originals[name]);
  result.context = Object.keys(context).length > 0 ? printJson(context) : undefined;
}
