// A ClickHouse table, on a server or embedded. Start at clickhouse-sink.ts. table.ts has the stored format.

import { join } from "node:path";
import type { z } from "zod";
import { dataFolder } from "../../config/data-folder.js";
import { liveTls } from "../../config/tls.js";
import { derived, type Live } from "../../core/files/live-files.js";
import { ResultSchema } from "../../rows/result-schema.js";
import type { SinkPipeline, SinkSpec } from "../spec.js";
import { describeLocation, type Location, type Server } from "./location.js";
import { clickhouseOptions, splitUrl } from "./options.js";
import { Table } from "./table.js";

type Options = z.infer<typeof clickhouseOptions>;

export const clickhouseSink: SinkSpec<Options> = {
  type: "clickhouse",
  options: clickhouseOptions,
  leaderRank: 1,
  traits: ({ url }) => ({ findsById: true, isQueryable: true, takesRetention: true, isSingleProcess: !url }),
  plan(options, pipeline) {
    const { url, table: named } = options;
    const table = named ?? pipeline.name;
    const folder = join(dataFolder(pipeline), pipeline.name);
    const location: Location = url ? { server: serverOf(url, options, pipeline) } : { folder };
    const tableOf = (schema: ResultSchema): Table => new Table(table, pipeline.isById ? "id" : "position", schema);
    return {
      description: `${table} on ${describeLocation(location)}`,
      dataPath: url ? undefined : folder,
      async create({ resultSchema, log, run }) {
        const Made = url
          ? (await import("./server/writers.js")).ServerSink
          : (await import("./clickhouse-sink.js")).ClickHouseSink;
        return new Made(location, tableOf(resultSchema), log, run && { ...run, pipeline: pipeline.name });
      },
      inventory: async () =>
        (await import("./inventory.js")).tablesInventory(location, tableOf(new ResultSchema()), pipeline.name),
    };
  },
};

function serverOf(written: string, options: Options, { secrets, baseDir }: SinkPipeline): Server {
  const { url, database } = splitUrl(written);
  const live = (key: "username" | "password"): Live<string | undefined> => {
    const value = options[key];
    return value === undefined ? () => undefined : secrets.live(value, key);
  };
  const tls = options.tls ? liveTls(options.tls, baseDir, secrets) : () => undefined;
  const credentials = [secrets.live(written, "url"), live("username"), live("password")] as const;
  const mayRotate = credentials.some(({ reread }) => reread);
  const login = derived([...credentials, tls], (whole, username, password, tls) => {
    const inUrl = splitUrl(whole);
    const passwordKey = password === undefined ? "url" : "password";
    return { username: username ?? inUrl.username, password: password ?? inUrl.password, passwordKey, mayRotate, tls };
  });
  const pathPrefix = options.path_prefix && `/${options.path_prefix}/`.replace(/\/+/g, "/");
  return { url, pathPrefix, database: options.database ?? database, login };
}
