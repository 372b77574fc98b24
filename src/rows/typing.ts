import { RowError, UsageError } from "../core/errors.js";
import { printJson } from "../core/json.js";
import { typeCells } from "../types/cells.js";
import { typedColumns } from "../types/columns.js";
import { fillDefaults } from "../types/fill-defaults.js";
import type { OutOfRange } from "../types/out-of-range.js";
import type { Spelling } from "../types/spelling.js";
import type { Field, RecordType } from "../types/type.js";
import type { Result } from "./result.js";
import { type ComputedField, ResultSchema } from "./result-schema.js";
import { fieldsOf } from "./row.js";
import type { Task } from "./task.js";

/** Columns that rowcall or ClickHouse keeps for itself. */
const RESERVED_NAMES = [
  "_version",
  "_nulls",
  "_rowcall_context",
  "_rowcall_request",
  "_row_exists",
  "_block_number",
  "_block_offset",
];

/** What a source says about the types of its rows. */
export interface RowTyping {
  /** The config's keys: the path of an Avro schema, the prefix of its columns, and whether rows get columns at all. */
  schema?: string | undefined;
  prefix: string;
  columns: boolean;
  /** In place of `schema`, where the source has read that file itself, or its format has a fixed schema. */
  declared?: RecordType | undefined;
  /** For rows that people write: how they spell dates and numbers, and whether every value is text, as in CSV. */
  text?: (Spelling & { isAllText: boolean }) | undefined;
  /** The schema whose fields every row has: the one in the config, or the one that the source finds. */
  exactSchema?: "declared" | "found" | undefined;
  /** A registry may have no schema for a topic until its first row is written. */
  schemaMayComeLater?: boolean;
}

export interface Typing {
  resultSchema: ResultSchema;
  /** Gives a task its columns, and its row the fields that it lacks. A row that does not fit gets a refusal. */
  applySchema: ((task: Task) => Task) | undefined;
  /** Gives its columns to a result that was stored before the source had a schema. */
  retype?(result: Result): Result;
}

/** Works out the results' columns, and how a row gets its values for them. With `isRowAlone`, any name may be a column's. */
export function planTyping(
  source: RowTyping,
  rowSchema: RecordType | undefined,
  responseFields: Field[],
  {
    key = [],
    isRowAlone = false,
    computed = [],
    outOfRange,
  }: { key?: string[]; isRowAlone?: boolean; computed?: ComputedField[]; outOfRange?: OutOfRange } = {},
): Typing {
  const schema = source.columns ? rowSchema : undefined;
  const isRowFound = !!schema && source.exactSchema === "found" && !source.schema && !source.declared;
  const columns = schema && typedColumns(schema, source.prefix, "row", isRowFound);
  const resultSchema = new ResultSchema(
    [...responseFields, ...computed],
    schema,
    columns?.fields,
    key.map((name) => source.prefix + name),
    computed,
    { outOfRange, isRowFound },
  );
  refuseClash(resultSchema, isRowAlone);
  if (!schema || !columns) return { resultSchema, applySchema: undefined };

  const { text } = source;
  const applySchema = (task: Task): Task => {
    const { typed } = task.row;
    try {
      if (typed?.schema === schema) {
        task.columns = columns.named(typed.values);
        return task;
      }
      const fields = fieldsOf(task.row);
      const isRetyped = text && typeCells(schema, fields, text, text.isAllText);
      const isChanged = fillDefaults(schema, fields) || isRetyped || text?.isAllText;
      task.columns = columns.read(fields);
      if (isChanged) task.row = { ...task.row, text: printJson(fields) };
    } catch (error) {
      if (!(error instanceof RowError)) throw error;
      task.refusal ??= error;
    }
    return task;
  };
  const retype = (result: Result): Result => {
    if (result.error_kind === "decode" || resultSchema.rowFields.some(({ name }) => result.columns[name] !== null))
      return result;
    const row = { offset: result.source_offset, stamp: "", key: undefined, text: result.input };
    const task = applySchema({ id: result.request_id, partition: result.source_partition, row });
    return { ...result, columns: { ...result.columns, ...task.columns } };
  };
  return { resultSchema, applySchema, retype };
}

function refuseClash({ resultFields, rowFields, responseFields, computed }: ResultSchema, isRowAlone: boolean): void {
  const names = new Set(isRowAlone ? [] : [...RESERVED_NAMES, ...resultFields.map(({ name }) => name)]);
  if (computed.some(({ isOfItem }) => isOfItem)) names.add("_item");
  const claim = (fields: Field[], what: string, wayOut: string): void => {
    for (const { name } of fields) {
      if (names.has(name)) throw new UsageError(`${what} "${name}" clashes with another column. ${wayOut}`);
      names.add(name);
    }
  };
  const ofSchemas = responseFields.slice(0, responseFields.length - computed.length);
  claim(rowFields, "the schema's field", 'Add "prefix: row_" to the source.');
  claim(ofSchemas, "the schema's field", 'Add "prefix: api_" beside response.schema, or "prefix: row_" to the source.');
  claim(
    computed,
    "the column",
    'Every result, or a schema, has a column of that name. Choose another name under "columns".',
  );
  // ClickHouse reads "a.b" as a part of the column "a".
  for (const { name } of computed) {
    const whole = [...names].find((other) => name.startsWith(`${other}.`));
    if (whole)
      throw new UsageError(`the column "${name}" clashes with the column "${whole}". Write "_" in place of the dot.`);
  }
}
