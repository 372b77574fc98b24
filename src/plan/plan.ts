import { join, resolve } from "node:path";
import type { Credit } from "../actors/partition.js";
import { bundledFields } from "../avro/schema.js";
import type { LoadedConfig } from "../config/load.js";
import type { Config } from "../config/schema.js";
import { readTls } from "../config/tls.js";
import type { Secrets } from "../core/secrets.js";
import type { RequestOptions } from "../http/options.js";
import { type RequestBuilder, requestBuilder } from "../http/request-builder.js";
import type { Location } from "../sinks/clickhouse/location.js";
import { Table } from "../sinks/clickhouse/table.js";
import type { FileOptions } from "../sources/file/options.js";
import type { KafkaOptions } from "../sources/kafka/options.js";
import { identifier } from "./identify.js";

/** The layout of the data folder. */
const DATA_FORMAT = "v1";

/** A pipeline with nothing left to decide: paths resolved, defaults filled in, templates compiled. It opens nothing. */
export interface Plan extends Readonly<Pick<Config, "name" | "id" | "key" | "concurrency" | "order" | "checkpoint">> {
  readonly source: FileOptions | (KafkaOptions & { group: string });
  readonly request: { options: RequestOptions; builder: RequestBuilder } | undefined;
  readonly sink: { location: Location; table: Table };
  readonly identify: ReturnType<typeof identifier>;
  readonly credit: Credit;
  readonly drainMs: number;
  readonly secrets: Secrets;
}

export function compile({ config, baseDir, secrets }: LoadedConfig, env: NodeJS.ProcessEnv): Plan {
  const { name, id, key, source, request, concurrency, order, checkpoint } = config;
  const sink = config.sinks[0] as Config["sinks"][number];
  const dataDir = env.ROWCALL_DATA_DIR ? resolve(env.ROWCALL_DATA_DIR) : join(baseDir, ".rowcall");
  const readyRows = Math.max(2000, 2 * concurrency);
  return Object.freeze({
    name,
    id,
    key,
    concurrency,
    order,
    checkpoint,
    secrets,
    source:
      source.type === "file"
        ? { ...source, path: resolve(baseDir, source.path) }
        : { ...source, group: source.group ?? name, tls: source.tls && readTls(source.tls, baseDir) },
    request: request && { options: request, builder: requestBuilder(request) },
    sink: {
      location: sink.url ? { server: { ...sink, url: sink.url } } : { folder: join(dataDir, DATA_FORMAT, name) },
      table: new Table(sink.table ?? name, id ? "id" : "position", bundledFields("result")),
    },
    identify: identifier(config),
    credit: { readyRows, unfinishedRows: 25_000 + readyRows, unfinishedBytes: 32 << 20, windowOffsets: 1_000_000 },
    drainMs: config.drain_timeout,
  });
}
