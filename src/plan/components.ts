import { UsageError } from "../core/errors.js";
import type { Log, Runtime } from "../core/runtime.js";
import type { ResultSchema } from "../rows/result-schema.js";
import { isQueryable, type QueryableSink, type Sinks } from "../sinks/sink.js";
import type { SinkContext } from "../sinks/spec.js";
import type { Source } from "../sources/source.js";
import type { ReadOptions, SourceContext } from "../sources/spec.js";
import type { RecordType } from "../types/type.js";
import type { Plan } from "./plan.js";
import { requiredFields, spelledFields, wantedFields } from "./read-fields.js";

export function createSource(plan: Plan, options: ReadOptions, runtime: Runtime): Promise<Source> {
  return plan.source.create(sourceContext(plan, options, runtime));
}

export function sourceContext(plan: Plan, options: ReadOptions, runtime: Runtime): SourceContext {
  const needs = {
    wanted: wantedFields(plan),
    spellings: spelledFields(plan),
    required: requiredFields(plan),
    primaryKey: plan.sinks.some(({ needsPrimaryKey }) => needsPrimaryKey),
    allRows: plan.sinks.some(({ replacesAllBy }) => replacesAllBy),
    record: plan.expressions.readsRecord,
    order: plan.order !== "none",
    ids: plan.isById && !plan.id,
    isDirectCopy: plan.isDirectCopy,
  };
  return { ...options, runtime, declared: plan.schema, groupSuffix: plan.replay?.groupSuffix, needs };
}

export function sinkContext(plan: Plan, resultSchema: ResultSchema, log: Log = () => {}): SinkContext {
  return { resultSchema, log, replay: plan.replay };
}

export async function createSinks(plan: Plan, resultSchema: ResultSchema, log: Log): Promise<Sinks> {
  const context = { ...sinkContext(plan, resultSchema, log), run: { retentionMs: plan.retention } };
  const [first, ...others] = plan.sinks;
  if (first?.canLead) return Promise.all([first.create(context), ...others.map((sink) => sink.create(context))]);
  if (!first || others.length > 0) throw new Error("the config's rules let several sinks through with no leader");
  return [await first.create(context)];
}

/** For a command that queries the results. */
export async function createQueryable(plan: Plan, resultSchema = plan.resultSchema): Promise<QueryableSink> {
  const sink = await plan.sinks.find((one) => one.isQueryable)?.create(sinkContext(plan, resultSchema));
  if (sink && isQueryable(sink)) return sink;
  throw new UsageError(`this reads ClickHouse, and ${plan.name} has no such sink`);
}

/** The schema that came with the rows, as the results table has kept it. Undefined where the config declares a schema. */
export async function storedRowSchema(plan: Plan, sink: QueryableSink): Promise<RecordType | undefined> {
  const stored = plan.schema ? undefined : (await sink.storedSchema())?.row;
  if (!stored?.fields.length) return undefined;
  const { prefix } = plan.source.typing;
  return { ...stored, fields: stored.fields.map((field) => ({ ...field, name: field.name.slice(prefix.length) })) };
}
