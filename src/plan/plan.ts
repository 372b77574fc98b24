import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Credit } from "../actors/partition.js";
import { type Columns, responseColumns } from "../avro/columns.js";
import { bundledFields, type Field, readFields } from "../avro/schema.js";
import type { Loaded } from "../config/load.js";
import type { Config } from "../config/schema.js";
import { readTls, type TlsOptions } from "../config/tls.js";
import { UsageError } from "../core/errors.js";
import type { Secrets } from "../core/secrets.js";
import { type RequestOptions, successTest } from "../http/options.js";
import { type RequestBuilder, requestBuilder } from "../http/request-builder.js";
import type { Location } from "../sinks/clickhouse/location.js";
import { splitUrl } from "../sinks/clickhouse/options.js";
import { Table } from "../sinks/clickhouse/table.js";
import type { FileOptions } from "../sources/file/options.js";
import type { KafkaOptions } from "../sources/kafka/options.js";
import { identifier } from "./identify.js";

/** The layout of the data folder. */
const DATA_FORMAT = "v1";
const DEFAULT_MAX_CONCURRENCY = 1000;

export interface PlannedRequest {
  options: RequestOptions;
  builder: RequestBuilder;
  tls: TlsOptions | undefined;
  columns: Columns | undefined;
  isSuccess(status: number): boolean;
}

/** A pipeline with nothing left to decide: paths resolved, defaults filled in, templates compiled. It opens nothing. */
export interface Plan extends Readonly<Pick<Config, "name" | "id" | "key" | "order" | "checkpoint">> {
  readonly source: FileOptions | (KafkaOptions & { group: string });
  readonly requests: PlannedRequest[];
  readonly sink: { location: Location; table: Table };
  readonly identify: ReturnType<typeof identifier>;
  /** Calls at once for each partition. With `auto`, the most for the whole worker. */
  readonly concurrency: { limit: number; auto: boolean };
  readonly rowsPerCall: number;
  readonly credit: Credit;
  readonly drainMs: number;
  readonly secrets: Secrets;
  readonly baseDir: string;
}

export function compile({ config, baseDir, secrets }: Loaded<Config>, env: NodeJS.ProcessEnv): Plan {
  const { name, id, key, source, order, checkpoint } = config;
  const { type: _, url, table = name, ...login } = config.sinks[0] as Config["sinks"][number];
  const dataDir = env.ROWCALL_DATA_DIR ? resolve(env.ROWCALL_DATA_DIR) : join(baseDir, ".rowcall");
  const requests = (config.request ?? []).map((request) => planRequest(request, baseDir));
  const concurrency = planConcurrency(config);
  const rowsPerCall = requests[0]?.options.batch?.size ?? 1;
  const inFlightRows = Math.min(concurrency.limit * rowsPerCall, 200_000);
  const readyRows = Math.max(2000, 2 * rowsPerCall, concurrency.auto ? 0 : inFlightRows);
  return Object.freeze({
    ...{ name, id, key, order, checkpoint, secrets, baseDir, requests, concurrency, rowsPerCall },
    source:
      source.type === "file"
        ? { ...source, path: resolve(baseDir, source.path) }
        : { ...source, group: source.group ?? name, tls: source.tls && readTls(source.tls, baseDir) },
    sink: {
      location: url ? { server: { ...splitUrl(url), ...login } } : { folder: join(dataDir, DATA_FORMAT, name) },
      table: planTable(table, !!id, requests),
    },
    identify: identifier(config),
    credit: {
      readyRows,
      unfinishedRows: 25_000 + readyRows + inFlightRows,
      unfinishedBytes: 32 << 20,
      windowOffsets: 1_000_000,
    },
    drainMs: config.drain_timeout,
  });
}

function planConcurrency({ concurrency, max_concurrency, order }: Config): Plan["concurrency"] {
  if (order === "partition") return { limit: 1, auto: false };
  if (concurrency === "auto") return { limit: max_concurrency ?? DEFAULT_MAX_CONCURRENCY, auto: true };
  return { limit: concurrency, auto: false };
}

function planRequest(options: RequestOptions, baseDir: string): PlannedRequest {
  const { schema, path, prefix, success } = options.response;
  for (const part of [...options.middleware, options.auth, options.transport]) {
    if (part?.type === "module" && !existsSync(resolve(baseDir, part.path))) {
      throw new UsageError(`cannot read the module ${resolve(baseDir, part.path)}: no such file`);
    }
  }
  return {
    options,
    builder: requestBuilder(options),
    tls: options.tls && readTls(options.tls, baseDir),
    columns: schema ? responseColumns(readFields(resolve(baseDir, schema)), path, prefix) : undefined,
    isSuccess: successTest(success),
  };
}

function planTable(name: string, byId: boolean, requests: PlannedRequest[]): Table {
  const resultFields = bundledFields("result");
  const typed = requests.flatMap(({ options, columns }): Field[] =>
    options.raw ? bundledFields("http-response") : (columns?.fields ?? []),
  );
  const names = [...resultFields, ...typed].map((field) => field.name).concat("_version");
  const clash = names.find((column, index) => names.indexOf(column) !== index);
  if (clash) {
    throw new UsageError(
      `the schema's field "${clash}" clashes with another column. Add "prefix: api_" beside response.schema.`,
    );
  }
  return new Table(name, byId ? "id" : "position", resultFields, typed);
}
