import { blankObject, type Json, type JsonObject } from "../core/json.js";
import { OutOfRange } from "../types/out-of-range.js";
import { unitsOf } from "../types/scalars.js";
import { bundledSchema } from "../types/schema.js";
import { type Field, nullable, type RecordType, recordOf } from "../types/type.js";
import type { Result } from "./result.js";

/** One of the config's `columns`. */
export interface ComputedField extends Field {
  /** The column is a list, with a value for each item of `each`. */
  isOfItem: boolean;
  /** The text of its expression. */
  source: string;
}

/** The columns of a pipeline's results. Every sink makes its own types from it. */
export class ResultSchema {
  readonly resultFields: Field[] = bundledSchema("result").fields;
  readonly typedFields: Field[];
  /** A whole result. A failed row may have no values for the typed fields, so they can be null. */
  readonly record: RecordType;
  /** A result's columns may have values that a sink cannot hold. Each sink replaces those through this. */
  readonly outOfRange: OutOfRange;
  /** The row's schema is that of a table or a typed file. Its columns come and go, and have no defaults. */
  readonly isRowFound: boolean;
  private readonly blanks: { result: JsonObject; columns: JsonObject };

  constructor(
    /** From response schemas, raw mode and `columns`. */
    readonly responseFields: Field[] = [],
    /** The source's schema, and its fields as they are named in a sink. */
    readonly row: RecordType | undefined = undefined,
    readonly rowFields: Field[] = [],
    /** Which of those are a source table's primary key. */
    readonly key: string[] = [],
    /** Which of the response's fields are computed. */
    readonly computed: ComputedField[] = [],
    { outOfRange = new OutOfRange(), isRowFound = false }: { outOfRange?: OutOfRange; isRowFound?: boolean } = {},
  ) {
    this.outOfRange = outOfRange;
    this.isRowFound = isRowFound;
    this.typedFields = [...rowFields, ...responseFields];
    this.record = recordOf([...this.resultFields, ...this.typedFields.map(nullable)], "rowcall.Result");
    const names = (fields: Field[]): string[] => fields.map(({ name }) => name);
    this.blanks = {
      result: blankObject([...names(this.resultFields), "columns"]),
      columns: blankObject(names(this.typedFields)),
    };
  }

  /** In the order of `record`'s fields. Lists are much cheaper to make, print and parse than objects of many fields. */
  valuesOf(result: Result): Json[] {
    const { columns } = result;
    // biome-ignore format: written out, which is several times faster than a loop over their names
    const values: Json[] = [
      result.request_id, result.ok, result.http_status, result.attempts, result.latency_ms, result.duration_ms,
      result.input, result.input_base64, result.method, result.url, result.response_headers, result.response_body,
      result.response_base64, result.earlier_responses, result.error_kind, result.error, result.source_partition,
      result.source_offset, result.fetched_at, result.worker, result.revision,
    ];
    for (const { name } of this.typedFields) {
      const value: unknown = columns[name];
      // A function is what a field named "constructor" inherits.
      values.push(value === undefined || typeof value === "function" ? null : (value as Json));
    }
    return values;
  }

  resultOf(values: Json[]): Result {
    const { resultFields, typedFields } = this;
    const [result, columns] = [{ ...this.blanks.result }, { ...this.blanks.columns }];
    for (const [at, { name }] of resultFields.entries()) result[name] = values[at] as Json;
    for (const [at, { name }] of typedFields.entries()) columns[name] = values[resultFields.length + at] as Json;
    result.fetched_at = Number(unitsOf(result.fetched_at as string, 3));
    result.columns = columns;
    return result as unknown as Result;
  }
}
