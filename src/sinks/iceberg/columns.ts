import type { SchemaElement } from "hyparquet";
import { castOf, matchFields } from "../../clients/iceberg/cast.js";
import { elementsOf } from "../../clients/iceberg/files/read-columns.js";
import { currentSchema, type Metadata } from "../../clients/iceberg/metadata.js";
import { recordFromIceberg } from "../../clients/iceberg/types.js";
import { UsageError } from "../../core/errors.js";
import type { Json } from "../../core/json.js";
import { suggest } from "../../core/nearest.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import {
  allowsNull,
  type Field,
  isContainer,
  isFlat,
  nullable,
  type RecordType,
  recordOf,
  withoutNull,
} from "../../types/type.js";
import { fittedCast } from "./fitted-cast.js";
import type { IcebergOptions } from "./options.js";

interface ColumnsPlan extends Pick<IcebergOptions, "table" | "strategy" | "key"> {
  isCopy: boolean;
  id: string[] | undefined;
}

/** The columns of a new table: the source's for a copy, and otherwise a result's. */
export function givenFields(resultSchema: ResultSchema, isCopy: boolean): Field[] {
  if (!isCopy) return resultSchema.record.fields;
  if (resultSchema.row) return [...resultSchema.rowFields, ...resultSchema.computed.map(nullable)];
  throw new UsageError('rows go to Iceberg as they are, so the source needs a "schema"');
}

/** Maps results to a table's columns. Result metadata is written only if the table has columns for it. */
export class ColumnMapping {
  /** The columns that are written. The others read as null. */
  readonly schema: RecordType;
  /** The merge key. Empty for other strategies. */
  readonly key: Field[];
  /** The columns that identify a result, if any. */
  readonly identity: Field[];
  /** Whether the table can store a failed row and mark it as failed. */
  readonly holdsFailures: boolean;
  /** The schema in Parquet, if nothing in it is nested. */
  readonly flatElements: SchemaElement[] | undefined;
  private readonly readers: ((result: Result) => unknown)[];

  constructor(table: Metadata, resultSchema: ResultSchema, plan: ColumnsPlan) {
    const { table: name, isCopy, strategy, id } = plan;
    const isMerge = strategy.startsWith("merge");
    const key = (isMerge && plan.key) || [];
    if (isMerge && key.length === 0)
      throw new UsageError(`${strategy} needs the columns by which rows match. Name them under "key" in the sink.`);
    const given = givenFields(resultSchema, isCopy);
    const all = currentSchema(table).fields;
    // Match by name first, so that unwritten columns may have unsupported types.
    const outline = all.map(
      ({ name: own, required }): Field => ({
        name: own,
        aliases: [],
        default: undefined,
        type: required ? { kind: "string" } : { kind: "null" },
      }),
    );
    const matched = matchFields(given, outline, "", resultSchema.resultFields);
    const sources = matched.filter((field) => field !== undefined);
    const filled = recordFromIceberg(
      all.filter((_, at) => matched[at]),
      name,
    ).fields;
    this.schema = recordOf(filled);
    this.flatElements = isFlat(this.schema) ? elementsOf(filled) : undefined;
    this.key = key.map((wanted) => keyField(filled, wanted));
    const requestId = filled.filter((_, at) => sources[at]?.name === "request_id" && !isCopy);
    this.identity = requestId.length > 0 || !id || isMerge ? requestId : id.map((wanted) => keyField(filled, wanted));
    this.holdsFailures =
      key.length === 0 &&
      sources.some((field) => field.name === "ok" && resultSchema.resultFields.includes(field)) &&
      filled.every(({ type }, at) => allowsNull(type) || resultSchema.resultFields.includes(sources[at] as Field));
    this.readers = filled.map((field, at) => {
      const source = sources[at] as Field;
      const isKey = this.key.includes(field);
      const isOwn = resultSchema.resultFields.includes(source);
      const slot = { name: `the table ${name}`, column: field.name, isKey: isKey || this.identity.includes(field) };
      const exact = castOf(source.type, field.type, field.name);
      const cast = isOwn ? exact : fittedCast(exact, source.type, field.type, resultSchema.outOfRange, slot);
      return (result) => {
        const value = cast(isOwn ? (result[source.name as keyof Result] as Json) : result.columns[source.name]);
        if (isKey && value === null)
          throw new UsageError(`a row has no value in "${field.name}", by which rows are merged`);
        return value;
      };
    });
  }

  /** Returns one array per column. Throws a UsageError if a cast would lose data. */
  of(results: Result[]): unknown[][] {
    return this.readers.map((read) => results.map((result) => read(result)));
  }
}

function keyField(fields: Field[], name: string): Field {
  const field =
    fields.find((one) => one.name === name) ?? fields.find((one) => one.name.toLowerCase() === name.toLowerCase());
  if (!field)
    throw new UsageError(
      `rows are merged by "${name}", which they or the table lack. ${suggest(
        name,
        fields.map((one) => one.name),
      )}`,
    );
  const type = withoutNull(field.type);
  if (isContainer(type) || type.kind === "float" || type.kind === "double")
    throw new UsageError(`rows cannot be merged by "${name}", whose values are not exact, or not single`);
  return field;
}
