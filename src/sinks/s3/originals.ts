import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { readableFields } from "../../rows/row.js";
import { rowOfResult } from "../../rows/scope.js";
import { memberOf } from "../../types/coerce.js";
import { hasExtremes, restoreOriginal } from "../../types/extremes.js";
import { containsType, type Field } from "../../types/type.js";

/**
 * An object has only a stand-in for a value that is out of its range. A following sink may hold more, so a result that
 * is read back takes such columns from its `input` again.
 */
export function originalsFromInput({ row, rowFields }: ResultSchema): (result: Result) => Result {
  const fields = (row?.fields ?? [])
    .map((field, at) => ({ field, column: (rowFields[at] as Field).name }))
    .filter(({ field }) => containsType(field.type, hasExtremes));
  if (fields.length === 0) return (result) => result;
  return (result) => {
    const [input] = result.error_kind === "decode" ? [] : readableFields(rowOfResult(result));
    if (input)
      for (const { field, column } of fields)
        restoreOriginal(result.columns, column, field.type, memberOf(input, field));
    return result;
  };
}
