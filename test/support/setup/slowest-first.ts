import { BaseSequencer } from "vitest/node";

/** Files that take half a minute or more, slowest first. */
const SLOW = [
  "guarantees/read-back",
  "sources/database/database-source",
  "guarantees/group",
  "promises/clickhouse",
  "sources/kafka/log-shapes",
  "contracts/sinks",
  "answer-log/kills",
  "sources/kafka/damaged-log",
  "guarantees/sink-outage",
  "guarantees/chaos",
  "sources/kafka/own-broker",
  "simulation/guarantees",
  "sources/kafka/cluster",
  "guarantees/slow-row",
  "promises/commands",
  "guarantees/limits",
  "sinks/iceberg",
  "cli/commands",
  "sinks/clickhouse-access",
  "contracts/sources",
  "sources/file/pipelines",
  "refresh/sources-and-sinks",
  "sinks/catalogs/schema-changes",
];

/** In a fresh clone Vitest begins with the largest files. A short but slow file would then run last, beside idle workers. */
export class SlowestFirst extends BaseSequencer {
  async sort(files) {
    const rank = ({ moduleId }) => {
      const at = SLOW.findIndex((name) => moduleId.endsWith(`/test/${name}.test.ts`));
      return at < 0 ? SLOW.length : at;
    };
    return (await super.sort(files)).toSorted((a, b) => rank(a) - rank(b));
  }
}
