import type { JsonObject } from "../../core/json.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { readableFields } from "../../rows/row.js";
import { rowOfResult } from "../../rows/scope.js";
import { CoercionError, memberOf } from "../../types/coerce.js";
import { coerceKeepingExtremes, hasExtremes } from "../../types/extremes.js";
import type { Field, Type } from "../../types/type.js";

/**
 * An object has only a stand-in for a value that is out of its range. A following sink may hold more, so a result that
 * is read back takes such columns from its `input` again.
 */
export function originalsFromInput({ row, rowFields }: ResultSchema): (result: Result) => Result {
  const fields = (row?.fields ?? [])
    .map((field, at) => ({ field, column: (rowFields[at] as Field).name }))
    .filter(({ field }) => mayBeOutOfRange(field.type));
  if (fields.length === 0) return (result) => result;
  return (result) => {
    const [input] = result.error_kind === "decode" ? [] : readableFields(rowOfResult(result));
    if (input) for (const { field, column } of fields) restore(result.columns, column, field, input);
    return result;
  };
}

function restore(columns: JsonObject, column: string, field: Field, input: JsonObject): void {
  try {
    columns[column] = coerceKeepingExtremes(field.type, memberOf(input, field), true);
  } catch (error) {
    // The row was stored under an earlier schema.
    if (!(error instanceof CoercionError)) throw error;
  }
}

function mayBeOutOfRange(type: Type): boolean {
  if (type.kind === "record") return type.fields.some((field) => mayBeOutOfRange(field.type));
  return "of" in type ? mayBeOutOfRange(type.of) : hasExtremes(type);
}
