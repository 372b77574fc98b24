// This folder turns a config into a plan, and wires a plan's parts into a run (pipeline.ts). Nothing here runs for each row.

import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Credit } from "../actors/partition.js";
import { dataFolder } from "../config/data-folder.js";
import type { Loaded } from "../config/load.js";
import { BUILT_IN, type Components, type Outline, outlineOf } from "../config/outline.js";
import type { Config } from "../config/schema.js";
import { readTls, type TlsOptions } from "../config/tls.js";
import { missingFile, UsageError } from "../core/errors.js";
import type { Secrets } from "../core/secrets.js";
import { linkedBuilder, linkedRequest } from "../http/request/linked-url.js";
import type { RequestOptions } from "../http/request/options.js";
import { type RequestBuilder, requestBuilder } from "../http/request/request-builder.js";
import { columnsNamed } from "../report/columns.js";
import { type PlannedReport, planReport } from "../report/plan.js";
import { parseTime } from "../report/times.js";
import { type Identify, identifier } from "../rows/identify.js";
import type { ResultSchema } from "../rows/result-schema.js";
import { RowExpressions } from "../rows/row-expressions.js";
import { planTyping } from "../rows/typing.js";
import type { PlannedSink, SinkContext, SinkPipeline } from "../sinks/spec.js";
import { SMALL_BATCH_ROWS } from "../sources/source.js";
import type { PlannedSource } from "../sources/spec.js";
import { type Columns, responseColumns } from "../types/columns.js";
import { bundledSchema, readSchema } from "../types/schema.js";
import type { Field, RecordType } from "../types/type.js";

const DEFAULT_MAX_CONCURRENCY = 1000;

export interface PlannedRequest {
  options: RequestOptions;
  builder: RequestBuilder;
  tls: TlsOptions | undefined;
  columns: Columns | undefined;
}

/** A pipeline with nothing left to decide: paths resolved, defaults filled in, templates compiled. It opens nothing. */
export interface Plan
  extends Readonly<Pick<Config, "name" | "id" | "key" | "order" | "checkpoint" | "monitor" | "retention" | "refresh">> {
  readonly source: PlannedSource;
  readonly isDirectCopy: boolean;
  /** Results are found by their request_id, not by their partition and offset. */
  readonly isById: boolean;
  /** No sink holds a result's own fields beside a row's, so their names cannot clash. */
  readonly isRowAlone: boolean;
  readonly requests: PlannedRequest[];
  /** The requests hold stand-ins for missing values, so their hashes may not be those of a run. */
  readonly hasStandIns: boolean;
  /** The first leads. */
  readonly sinks: PlannedSink[];
  /** The schema that the config names. Without one, the source may bring a schema, whose fields `resultSchema` lacks. */
  readonly schema: RecordType | undefined;
  readonly resultSchema: ResultSchema;
  readonly report: PlannedReport | undefined;
  readonly expressions: RowExpressions;
  /** Computes no fields by itself. `checkSource` gives the one that does. */
  readonly identify: Identify;
  /** Calls at once for each partition. With `auto`, the most for the whole worker. */
  readonly concurrency: { limit: number; auto: boolean };
  readonly rowsPerCall: number;
  readonly credit: Credit;
  readonly drainMs: number;
  readonly secrets: Secrets;
  readonly baseDir: string;
  readonly env: NodeJS.ProcessEnv;
  readonly dataFolder: string;
  readonly outOfRange: Config["out_of_range"];
  readonly answerLogOptions: Config["answer_log"];
  readonly replay?: NonNullable<SinkContext["replay"]> & { groupSuffix: string };
}

export function compile(loaded: Loaded<Config>, env: NodeJS.ProcessEnv, components: Components = BUILT_IN): Plan {
  const { config, baseDir, secrets } = loaded;
  const { name, id, key, order, checkpoint, monitor, retention, refresh } = config;
  const outline = outlineOf(config, components);
  const { isDirectCopy } = outline;
  const requests: PlannedRequest[] = [];
  for (const request of config.request ?? []) requests.push(planRequest(request, requests, loaded));
  const pipeline = { name, baseDir, env, secrets };
  const sourcePlan = outline.source.spec.plan(outline.source.options, {
    ...pipeline,
    locate: (sourceKey) => loaded.locate(["source", sourceKey]),
    parseTime: (text, what) => parseTime(text, what, config.report?.time_zone ?? "UTC"),
  });
  const source = { ...outline.source.traits, ...sourcePlan };
  const { declared, schema: schemaPath } = source.typing;
  const schema = schemaPath === undefined ? declared : readSchema(resolve(baseDir, schemaPath));
  const isById = !!id || (!source.stableOffsets && !isDirectCopy);
  const leader = outline.sinks.length > 1 ? outline.sinks[0]?.traits : undefined;
  const hasRequest = requests.length > 0;
  const expressions = new RowExpressions(config, loaded.locate, secrets);
  const keepsResults = outline.sinks.some(({ spec }) => spec.leaderRank !== undefined);
  const { selection } = expressions;
  const sinks = outline.sinks.map((sink) =>
    planSink(sink, {
      ...pipeline,
      hasRequest,
      id,
      refreshes: !!refresh,
      isById,
      source,
      leader,
      keepsResults,
      selection,
    }),
  );
  const isRowAlone = !hasRequest && sinks.every(({ storesRowsAlone }) => storesRowsAlone);
  const computed = expressions.columns?.fields;
  for (const { readsFields = [] } of sinks) expressions.refuseUnstored(readsFields);
  const { resultSchema } = planTyping(source.typing, schema, requests.flatMap(responseFields), {
    isRowAlone,
    computed,
  });
  const report =
    config.report &&
    planReport(config.report, sinks.find((sink) => sink.objectStore)?.objectStore, { ...pipeline, retention });
  if (report && (schema || !source.bringsSchema)) columnsNamed(resultSchema, report);
  for (const secret of [env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN]) if (secret) secrets.hide(secret);
  const concurrency = planConcurrency(config);
  const rowsPerCall = requests[0]?.options.batch?.size ?? 1;
  const inFlightRows = Math.min(concurrency.limit * rowsPerCall, 200_000);
  const readyRows = Math.max(2000, 2 * rowsPerCall, concurrency.auto ? 0 : inFlightRows);
  return Object.freeze({
    ...{ name, id, key, order, checkpoint, monitor, retention, refresh, secrets, baseDir, env },
    ...{ source, schema, requests, sinks, resultSchema, report, expressions },
    ...{ isDirectCopy, isById, isRowAlone, concurrency, rowsPerCall },
    dataFolder: dataFolder(pipeline),
    outOfRange: config.out_of_range,
    answerLogOptions: config.answer_log,
    hasStandIns: !!loaded.hasStandIns,
    identify: identifier(config),
    credit: {
      readyRows,
      quickReadyRows: concurrency.auto ? readyRows : Math.max(SMALL_BATCH_ROWS, inFlightRows),
      unfinishedRows: 25_000 + readyRows + inFlightRows,
      unfinishedBytes: 32 << 20,
      windowOffsets: 1_000_000,
    },
    drainMs: config.drain_timeout,
  });
}

function planSink({ spec, options, traits }: Outline["sinks"][number], pipeline: SinkPipeline): PlannedSink {
  if (spec.leaderRank === undefined) return { ...traits, ...spec.plan(options, pipeline), canLead: false };
  return { ...traits, ...spec.plan(options, pipeline), canLead: true };
}

function planConcurrency({ concurrency, max_concurrency, order }: Config): Plan["concurrency"] {
  if (order === "partition") return { limit: 1, auto: false };
  if (concurrency === "auto") return { limit: max_concurrency ?? DEFAULT_MAX_CONCURRENCY, auto: true };
  return { limit: concurrency, auto: false };
}

function planRequest(options: RequestOptions, earlier: PlannedRequest[], loaded: Loaded<Config>): PlannedRequest {
  const { baseDir } = loaded;
  const { schema, path, prefix } = options.response;
  for (const part of [...options.middleware, options.auth, options.transport]) {
    if (part?.type === "module" && !existsSync(resolve(baseDir, part.path))) {
      throw missingFile(new UsageError(`cannot read the module ${resolve(baseDir, part.path)}: no such file`));
    }
  }
  const linked = linkedRequest(options);
  const linking = linked === undefined ? undefined : earlier.find((one) => one.options.name === linked);
  if (linked && !linking && !options.allow_origins) {
    const place = loaded.locate(["request", ...(options.name ? [earlier.length] : []), "url"]);
    throw new UsageError(`${place}: the URL begins with an answer of "${linked}", which is not an earlier request`);
  }
  return {
    options,
    builder: linking ? linkedBuilder(options, linking.builder) : requestBuilder(options),
    tls: options.tls && readTls(options.tls, baseDir),
    columns: schema ? responseColumns(readSchema(resolve(baseDir, schema)), path, prefix) : undefined,
  };
}

/** Where limits of an hour or more keep their counts. */
export function limitsFolder({ dataFolder, name }: Plan): string {
  return join(dataFolder, `${name}+limits`);
}

export function responseFields({ options, columns }: PlannedRequest): Field[] {
  return options.raw ? bundledSchema("http-response").fields : (columns?.fields ?? []);
}
