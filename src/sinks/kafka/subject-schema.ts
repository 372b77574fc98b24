import { registeredSchema } from "../../clients/kafka/value-writer.js";
import { ResultSchema } from "../../rows/result-schema.js";
import { besideOlder } from "../../types/evolution.js";
import type { Field } from "../../types/type.js";
import type { KafkaSinkOptions } from "./options.js";

/**
 * A registry refuses a new field with no default, which is what a table's new NOT NULL column would be. So where rows are
 * written as they are, such a column is nullable in the subject's next version.
 */
export async function subjectSchema(options: KafkaSinkOptions, given: ResultSchema): Promise<ResultSchema> {
  const { row, rowFields, responseFields, key, computed } = given;
  if (!row || !given.isRowFound || options.value !== "row" || options.format !== "avro") return given;
  const latest = await registeredSchema(options);
  if (!latest || latest.name !== row.name) return given;
  const fields = row.fields.map((field) => besideOlder(latest.fields, field));
  const columns = rowFields.map(({ name, aliases }, at) => ({ ...(fields[at] as Field), name, aliases }));
  return new ResultSchema(responseFields, { ...row, fields }, columns, key, computed, given);
}
