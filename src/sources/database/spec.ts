// A table, read in key ranges of which each is a partition. Start at database-source.ts. dialects/ has each database's SQL.

import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import type { Inventory } from "../../clients/inventory.js";
import { planTopic } from "../../clients/plan.js";
import { dataFolder } from "../../config/data-folder.js";
import { type Json, printJson } from "../../core/json.js";
import type { SourceContext, SourceSpec } from "../spec.js";
import { describeAddress } from "./address.js";
import { describeTls, planAddress } from "./connection/plan.js";
import type { DatabaseSource } from "./database-source.js";
import { settingsOf, standingOf } from "./incremental/standing.js";
import { LoadJournal } from "./journal.js";
import { type DatabaseOptions, databaseOptions } from "./options.js";

export const databaseSource: SourceSpec<DatabaseOptions> = {
  type: "database",
  options: databaseOptions,
  traits: ({ ranges, split, incremental }) => ({
    noun: "table",
    hasEnd: true,
    stableOffsets: false,
    hasPrimaryKey: true,
    bringsSchema: true,
    isIncremental: !!incremental,
    changedAtField: incremental?.column,
    whyNotShared: ranges
      ? undefined
      : incremental
        ? "--workers cannot share an incremental load"
        : '--workers shares a table through the topic under "ranges"',
    whyUnordered:
      (split?.partitions ?? 1) > 1
        ? "cannot hold across ranges that are read at the same time. Set split.partitions to 1"
        : undefined,
  }),
  plan(options, pipeline) {
    const { name } = pipeline;
    const { table, query, where, incremental, split, prefix } = options;
    const address = planAddress(options, pipeline);
    const ranges = options.ranges && {
      ...planTopic(options.ranges, pipeline, "the source's ranges"),
      group: options.ranges.group ?? name,
    };
    const journalPath = join(dataFolder(pipeline), `${name}+load`);

    async function create({ load, needs, runtime }: SourceContext): Promise<DatabaseSource> {
      const { DatabaseSource } = await import("./database-source.js");
      const topic = ranges && new (await import("./range-topic.js")).RangeTopic(ranges, runtime);
      const own = { pipeline: name, needs: { ...needs, allRows: needs.allRows && !options.allow_hidden_rows } };
      return new DatabaseSource({ ...options, ...own, topic, address, journalPath, load }, runtime);
    }

    async function publishRanges(context: SourceContext): Promise<object> {
      const source = await create(context);
      try {
        await source.open();
        const load = await source.publish(new AbortController().signal);
        return { load: load.name, ranges: load.ranges, topic: ranges?.topic };
      } finally {
        await source.close();
      }
    }

    async function inventory(): Promise<Inventory> {
      const group = ranges && (await (await import("../kafka/group-inventory.js")).groupInventory(ranges));
      const journal = {
        what: `the journal of the latest load${incremental ? ", with its mark" : ""}, ${journalPath}`,
        run: () => rm(journalPath, { force: true }),
      };
      return {
        deletions: [...(group?.deletions ?? []), ...(existsSync(journalPath) ? [journal] : [])],
        kept: [table ? `the source table ${table}` : "the source's tables", ...(group?.kept ?? [])],
        close: group?.close,
      };
    }

    const lines: [string, string][] = [
      ["source", `${table ? `table ${table}` : "a query"} of ${describeAddress(address)}${describeTls(address)}`],
      ...address.warnings.map((warning): [string, string] => ["  warning", warning]),
    ];
    for (const [key, sql] of Object.entries({ query, where }))
      if (sql) lines.push([`  ${key}`, sql.replace(/\s+/g, " ")]);
    if (incremental)
      lines.push([
        "  incremental",
        `by ${incremental.column}, with an overlap of ${incremental.overlap}. Deletes are not seen`,
      ]);
    if (split) lines.push(["  split", printJson(split as Json)]);
    if (ranges) lines.push(["  ranges", `through the topic ${ranges.topic} at ${ranges.brokers.join(",")}`]);
    return {
      typing: { prefix, columns: true, exactSchema: "found" },
      describe: () => lines,
      create,
      inventory,
      publishRanges: ranges && publishRanges,
      standing: (history) =>
        standingOf({ settings: settingsOf({ ...options, address }, history) }, history, new LoadJournal(journalPath)),
    };
  },
};
