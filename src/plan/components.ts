import { UsageError } from "../core/errors.js";
import { suggest } from "../core/nearest.js";
import type { Runtime } from "../core/runtime.js";
import { REQUEST_ID_FIELD } from "../http/request-builder.js";
import type { ClickHouseSink } from "../sinks/clickhouse/clickhouse-sink.js";
import type { Source, SourceFacts } from "../sources/source.js";
import type { Plan } from "./plan.js";

// Components are imported when a plan needs them, so that a command loads only the libraries that it uses.

export async function createSource({ source }: Plan, toEnd: boolean, runtime: Runtime): Promise<Source> {
  if (source.type === "file") return new (await import("../sources/file/file-source.js")).FileSource(source);
  return new (await import("../sources/kafka/kafka-source.js")).KafkaSource({ ...source, toEnd }, runtime);
}

export async function createSink({ sink }: Plan): Promise<ClickHouseSink> {
  return new (await import("../sinks/clickhouse/clickhouse-sink.js")).ClickHouseSink(sink.location, sink.table);
}

/** A field that no column has would fail every row, so it stops the run before the first call. */
export function checkColumns(plan: Plan, { columns, description }: SourceFacts, { log }: Runtime): void {
  if (!columns) return;
  const absence = (field: string): string => `${description} has no column "${field}". ${suggest(field, columns)}`;
  const answers = plan.requests.flatMap(({ options }) => (options.name ? `${options.name}.` : []));
  const isFromRow = (field: string): boolean =>
    field !== REQUEST_ID_FIELD && !answers.some((name) => field.startsWith(name));
  const fieldsIn = (list: "required" | "optional"): string[] =>
    plan.requests.flatMap(({ builder }) => builder[list]).filter(isFromRow);
  const batchKey = plan.requests[0]?.options.batch?.key;
  const required = [...(plan.id ?? []), ...(plan.key ?? []), ...(batchKey ? [batchKey] : []), ...fieldsIn("required")];
  const missing = required.find((field) => !columns.includes(field));
  if (missing) {
    const delimiter = columns.length === 1 ? /[;\t|,]/.exec(columns.join())?.[0] : undefined;
    if (!delimiter) throw new UsageError(absence(missing));
    throw new UsageError(
      `${description} has no column "${missing}". Add "delimiter: ${JSON.stringify(delimiter)}" to the source.`,
    );
  }
  for (const field of fieldsIn("optional")) if (!columns.includes(field)) log("warn", absence(field));
}
