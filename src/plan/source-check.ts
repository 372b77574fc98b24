import { UsageError } from "../core/errors.js";
import { suggest } from "../core/nearest.js";
import type { Runtime } from "../core/runtime.js";
import { ExpressionFailure } from "../expr/configured.js";
import { columnsNamed } from "../report/columns.js";
import { placeOf } from "../rows/place.js";
import { preparer } from "../rows/prepare.js";
import type { Result } from "../rows/result.js";
import { type Row, readableFields } from "../rows/row.js";
import { rowOfResult } from "../rows/scope.js";
import type { Task } from "../rows/task.js";
import { planTyping, type RowTyping, type Typing } from "../rows/typing.js";
import type { SourceMetadata } from "../sources/source.js";
import { Ambiguity, spellingOf } from "../types/cells.js";
import { OutOfRange } from "../types/out-of-range.js";
import { allowsNull, type RecordType } from "../types/type.js";
import { type Plan, responseFields } from "./plan.js";
import { optionalFields, requiredFields, sinkKeys } from "./read-fields.js";

/** If so many first rows all fail in an expression, the expression is wrong, and not the rows. */
const MIN_FAILING_SAMPLE = 3;

export interface CheckedSource extends Typing {
  /** With expressions, this also types the row, computes its fields and applies `where`. There is then no `applySchema`, nor under `refresh`. */
  identify(partition: number, row: Row): Task;
}

/** Checks a plan against its opened source, and gives the typing of the source's rows. */
export function checkSource(plan: Plan, metadata: SourceMetadata, runtime: Runtime): CheckedSource {
  const { source } = plan;
  const schema = plan.schema ?? metadata.schema;
  checkColumns(plan, metadata, runtime);
  const { expressions, isRowAlone } = plan;
  const written = { ...source.typing, ...metadata.typing };
  const rowTyping = { ...written, text: spelling(written, schema, metadata, runtime) };
  const typing = planTyping(rowTyping, schema, plan.requests.flatMap(responseFields), {
    key: metadata.key,
    isRowAlone,
    computed: expressions.columns?.fields,
    outOfRange: new OutOfRange(plan.outOfRange, runtime.log),
  });
  for (const row of typing.applySchema ? (metadata.sample ?? []) : []) {
    const refusal = typing.applySchema?.({ id: "", partition: 0, row }).refusal;
    if (refusal instanceof Ambiguity)
      throw new UsageError(`${placeOf(row, metadata.description)}: ${refusal.message}.`);
  }
  if (plan.report && !awaitsSchema(plan, typing)) columnsNamed(typing.resultSchema, plan.report);
  const prepare = preparer(expressions, typing.applySchema, runtime.log);
  const { applySchema } = typing;
  // A refresh compares every row with its result, which holds the row as typed.
  if (!prepare && applySchema && plan.refresh)
    return {
      ...typing,
      applySchema: undefined,
      identify: (partition, row) => applySchema(plan.identify(partition, row)),
    };
  if (!prepare) return { ...typing, identify: plan.identify };

  const identify = (partition: number, row: Row): Task => plan.identify(partition, row, prepare);
  checkSample(
    plan,
    (metadata.sample ?? []).map((row) => identify(0, row)),
  );
  const retype = (stored: Result): Result => {
    const result = typing.retype?.(stored) ?? stored;
    const { columns } = expressions;
    // A result that was stored before a column was added gets its value now, and keeps its outcome.
    if (!result.ok || !columns?.fields.some(({ name }) => result.columns[name] === null)) return result;
    const task = identify(result.source_partition, rowOfResult(result));
    return { ...result, columns: columns.fill(task, { ...result }, plan.secrets).columns };
  };
  return { resultSchema: typing.resultSchema, applySchema: undefined, identify, retype };
}

/** Stops a run whose every row would be stored as failed, as when a condition compares a CSV cell with a number. */
function checkSample({ expressions }: Plan, tasks: Task[]): void {
  const firstFailure = ({ refusal, fields, record }: Task): unknown => {
    try {
      return refusal ?? expressions.whens[0]?.holds({ row: fields, record });
    } catch (error) {
      return error;
    }
  };
  const failures = tasks.filter(({ isFiltered }) => !isFiltered).map(firstFailure);
  if (failures.length < MIN_FAILING_SAMPLE || !failures.every((one) => one instanceof ExpressionFailure)) return;
  const { path, message } = failures[0] as ExpressionFailure;
  throw new UsageError(`${expressions.locate(path)}: each of the first ${failures.length} rows fails in ${message}`);
}

export function awaitsSchema({ source }: Plan, { resultSchema }: Typing): boolean {
  return !!source.typing.schemaMayComeLater && !resultSchema.row;
}

/** What the config leaves open about dates and numbers is taken from the first rows. */
function spelling(
  { text }: RowTyping,
  schema: RecordType | undefined,
  metadata: SourceMetadata,
  { log }: Runtime,
): RowTyping["text"] {
  if (!text || !schema) return text;
  const shown = spellingOf(schema, metadata.sample?.flatMap(readableFields) ?? [], metadata.delimiter);
  const { date_order = shown.date_order, decimal_mark = shown.decimal_mark } = text;
  if (date_order !== text.date_order || (decimal_mark === "," && !text.decimal_mark))
    log("info", "going by how the first rows are written", { date_order, decimal_mark });
  return { ...text, date_order, decimal_mark, point: shown.point };
}

/** A field that no column has would fail every row, so it stops the run before the first call. */
function checkColumns(plan: Plan, metadata: SourceMetadata, { log }: Runtime): void {
  const { source, schema } = plan;
  const own = source.typing.exactSchema && { declared: schema, found: metadata.schema }[source.typing.exactSchema];
  const seen = metadata.fields;
  const columns = metadata.columns ?? own?.fields.map(({ name }) => name) ?? seen;
  if (!columns) return;
  const computed = plan.expressions.fields.map(({ name }) => name);
  const absence = (field: string): string =>
    `${metadata.description} has no ${columns === seen ? `field "${field}"` : `column "${field}"`}. ${suggest(field, [...columns, ...computed.filter((name) => name !== field)])}`;
  const declared = (source.typing.columns && schema?.fields) || [];
  const isFilled = (field: string): boolean =>
    declared.some(
      ({ name, default: fallback, aliases }) =>
        name === field && (fallback !== undefined || aliases.some((alias) => columns.includes(alias))),
    );
  const isThere = (field: string): boolean => columns.includes(field) || isFilled(field);
  // Without a schema a CSV cell is text, which has no fields of its own.
  const nests = !metadata.columns || !!schema;
  const has = (field: string): boolean => isThere(field) || (nests && isThere(field.split(".")[0] ?? ""));

  // Only the rows of a JSON file differ in their fields, so only there may `has` ask for a field that none has.
  const unknown = plan.expressions.sourceReads.find(
    ({ column, isGuarded }) => !isThere(column) && !(isGuarded && columns === seen),
  );
  if (unknown) {
    const order = computed.includes(unknown.column) ? " A field can use only the fields above it." : "";
    throw plan.expressions.refusal(unknown.expression, absence(unknown.column) + order);
  }

  const required = [
    ...requiredFields(plan),
    ...declared.filter(({ type }) => !seen && !allowsNull(type)).map(({ name }) => name),
  ];
  const added = plan.resultSchema.record.fields.map(({ name }) => name);
  const missing = [...required, ...sinkKeys(plan).filter((field) => !seen && !added.includes(field))].find(
    (field) => !has(field),
  );
  if (missing) throw new UsageError(absence(missing));
  // The first rows of a JSON file may well lack an optional field, but not have it in another letter case.
  const isMisspelt = (field: string): boolean => columns.some((column) => column.toLowerCase() === field.toLowerCase());
  for (const field of optionalFields(plan))
    if (!has(field) && (!seen || isMisspelt(field))) {
      const index = plan.requests.findIndex(({ builder }) => builder.optional.includes(field));
      const place = plan.expressions.locate(["request", index, "url"]);
      log("warn", `${place}: ${absence(field)} The run goes on, and this query parameter is left out or sent empty.`);
    }
}
