// An Iceberg table, whose commits carry a checkpoint of what it holds. Start at iceberg-sink.ts. The table format is in
// src/clients/iceberg.

import { resolve } from "node:path";
import { inventoryWith } from "../../clients/inventory.js";
import { planStore } from "../../clients/plan.js";
import type { SinkPipeline, SinkSpec } from "../spec.js";
import type { RetryAdvice } from "./failed-rows.js";
import { type IcebergOptions, icebergOptions } from "./options.js";

export const icebergSink: SinkSpec<IcebergOptions> = {
  type: "iceberg",
  options: icebergOptions,
  traits: ({ strategy, key, allow_failed_rows }) => ({
    commitsRanges: true,
    addsRepeats: strategy === "append",
    storesRowsAlone: true,
    needsPrimaryKey: strategy.startsWith("merge") && !key,
    replacesAllBy: strategy === "insert_overwrite" ? strategy : undefined,
    replacesNoneBy: strategy === "merge_insert" ? strategy : undefined,
    refusesFailures: strategy === "insert_overwrite" && !allow_failed_rows,
  }),
  plan(written, pipeline) {
    const { name, source, id, hasRequest, refreshes, baseDir } = pipeline;
    const { strategy, table, catalog } = written;
    const location = tableLocation(written, baseDir);
    const options = {
      ...planStore(written, pipeline),
      location,
      pipeline: name,
      isCopy: !hasRequest,
      selection: pipeline.selection,
      callsWhatItLacks: hasRequest && !pipeline.keepsResults,
      refreshes,
      resumesRanges: !source.stableOffsets,
      id: source.hasEnd || refreshes ? id?.map((field) => source.typing.prefix + field) : undefined,
      hasTimedOffsets: !source.stableOffsets && !id,
      retry: retryAdvice(pipeline),
    };
    return {
      description: `${strategy} to ${table} in ${catalog ? `the catalog at ${catalog.url}` : location}`,
      async create({ resultSchema, log, replay }) {
        const [{ IcebergSink }, { openCatalog }] = await Promise.all([
          import("./iceberg-sink.js"),
          import("./catalog.js"),
        ]);
        const { tables, warehouse } = await openCatalog(options, pipeline, log);
        const key = written.key ?? resultSchema.key;
        return new IcebergSink(tables, warehouse, { ...options, ...replay, key }, resultSchema, log);
      },
      async marks(log) {
        const { tables, warehouse } = await (await import("./catalog.js")).openCatalog(options, pipeline, log);
        return new (await import("./marks.js")).TableMarks(tables, warehouse, name);
      },
      async inventory(log) {
        const { tables, warehouse } = await (await import("./catalog.js")).openCatalog(options, pipeline, log);
        const { checkpointInventory } = await import("./inventory.js");
        const close = (): Promise<unknown> => Promise.all([tables.close(), warehouse.close()]);
        return inventoryWith(close, () => checkpointInventory(tables, warehouse, options));
      },
    };
  },
};

function retryAdvice({ source, leader }: SinkPipeline): RetryAdvice {
  if (source.publishRanges) return "split";
  if (!leader) return "run";
  return leader.isQueryable ? "replay" : "none";
}

function tableLocation({ location, bucket, path, prefix, table }: IcebergOptions, baseDir: string): string | undefined {
  const root = location ?? (bucket ? `s3://${bucket}` : path);
  if (root === undefined) return undefined;
  const under = location ? [] : [prefix, ...table.split(".").slice(1)].filter(Boolean);
  const base = /^[a-z\d]+:\//i.test(root) ? root.replace(/\/+$/, "") : `file://${resolve(baseDir, root)}`;
  return [base, ...under].join("/");
}
