import { deepStrictEqual } from "node:assert";
import { randomUUID } from "node:crypto";
import { readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { icebergRestServer } from "../../scripts/services/iceberg-rest/server.js";
import { checkConfig } from "../../src/config/load.js";
import { configSchema } from "../../src/config/schema.js";
import { createSinks } from "../../src/plan/components.js";
import { compile } from "../../src/plan/plan.js";
import type { Result } from "../../src/rows/result.js";
import { takesLoads } from "../../src/sinks/sink.js";
import { inFolder, type Line, median, withServers } from "../harness.js";

const [EARLY, LATE] = [20, 500];
/** Every tenth commit compacts, the 20th and the 500th among them. */
const CYCLE = 10;
const YOUNG_TABLES = 5;
const TYPES = { id: "long", region: "string", total: "double", note: "string" };
const SCHEMA = { type: "record", name: "Order", fields: Object.entries(TYPES).map(([name, type]) => ({ name, type })) };

/** Each has one figure for each commit. */
interface Figures {
  ms: number[];
  cpuMs: number[];
  metadataBytes: number[];
}

interface Table extends Figures {
  commit(): Promise<void>;
  close(): Promise<void>;
}

/** The 500th commit against the 20th, upkeep included, with `keep_snapshots: 10`. Each commit has `rows` rows. */
export function commits(rows = 100): Promise<Line[]> {
  return withServers([icebergRestServer], async ([catalog]) => {
    const cases = {
      append: {},
      "append, REST catalog": { catalog },
      "merge, 4 partitions": { strategy: "merge_upsert", key: "id", partition_by: ["region"] },
    };
    const lines: Line[] = [];
    for (const [name, sink] of Object.entries(cases)) lines.push(...(await compare(name, sink, rows)));
    return lines;
  });
}

/** Five young tables take turns with an old one, so that all have the same warmed-up code and the same noise. */
function compare(name: string, sink: object, rows: number): Promise<Line[]> {
  return inFolder(async (dir) => {
    const old = await openTable(dir, sink, rows);
    const young: Table[] = [];
    while (old.ms.length < LATE - YOUNG_TABLES * CYCLE) await old.commit();
    while (young.length < YOUNG_TABLES) {
      const table = await openTable(dir, sink, rows);
      young.push(table);
      while (table.ms.length < EARLY - CYCLE) await table.commit();
      while (table.ms.length < EARLY + CYCLE) for (const one of [table, old]) await one.commit();
    }
    for (const table of [old, ...young]) await table.close();

    const line = (commits: string, average: typeof mean, lateOnes: number[], earlyOnes: number[]): Line => {
      const pair = (key: keyof Figures, unit: number): string => {
        const figuresOf = (table: Table, numbers: number[]): number[] =>
          numbers.map((one) => table[key][one - 1] ?? Number.NaN);
        const late = average(figuresOf(old, lateOnes));
        const early = average(young.flatMap((table) => figuresOf(table, earlyOnes)));
        return `${(late / unit).toFixed(1)} / ${(early / unit).toFixed(1)} = ${(late / early).toFixed(2)}`;
      };
      return {
        table: name,
        commits,
        ms: pair("ms", 1),
        "processor ms": pair("cpuMs", 1),
        "metadata KB": pair("metadataBytes", 1000),
      };
    };
    return [
      line("500th / 20th", median, [LATE], [EARLY]),
      line("median of 480, 490 … 520 / 20th", median, numbersFrom(480, 520, CYCLE), [EARLY]),
      line("mean of 451–550 / 11–30", mean, numbersFrom(451, 550), numbersFrom(11, 30)),
    ];
  });
}

/** Stores rows in the sink as a topic's writer does. One row in ten has an id of the commit before. */
async function openTable(dir: string, options: object, rows: number): Promise<Table> {
  const namespace = `bench_${randomUUID().slice(0, 8)}`;
  writeFileSync(join(dir, "row.avsc"), JSON.stringify(SCHEMA));
  const config = {
    name: "bench",
    source: { type: "file", path: "rows.jsonl", schema: "row.avsc" },
    sinks: [
      {
        type: "iceberg",
        table: `lake.${namespace}.orders`,
        path: dir,
        create_table: true,
        keep_snapshots: 10,
        ...options,
      },
    ],
  };
  const plan = compile(checkConfig(config, dir, {}, configSchema), {});
  const warnings: string[] = [];
  const [sink] = await createSinks(plan, plan.resultSchema, (_, message) => void warnings.push(message));
  if (!takesLoads(sink)) throw new Error("the sink takes no loads");
  await sink.open();
  await sink.begin(undefined);
  const figures: Figures = { ms: [], cpuMs: [], metadataBytes: [] };

  async function commit(): Promise<void> {
    const results = Array.from({ length: rows }, (_, at) => {
      const offset = figures.ms.length * rows + at;
      const id = at % 10 === 0 ? offset - rows + 1 : offset;
      const columns = { id, region: `region ${id & 3}`, total: offset / 100, note: `order ${offset}` };
      return { ok: true, source_offset: offset, columns } as unknown as Result;
    });
    const [startedAt, cpu] = [performance.now(), process.cpuUsage()];
    await sink.store([sink.pack(0, results)], randomUUID());
    const { user, system } = process.cpuUsage(cpu);
    figures.ms.push(performance.now() - startedAt);
    figures.cpuMs.push((user + system) / 1000);
    figures.metadataBytes.push(bytesIn(join(dir, namespace, "orders/metadata")));
    deepStrictEqual(warnings, []);
  }
  return { ...figures, commit, close: () => sink.close() };
}

function mean(values: number[]): number {
  return values.reduce((sum, value) => sum + value) / values.length;
}

function numbersFrom(first: number, last: number, step = 1): number[] {
  return Array.from({ length: (last - first) / step + 1 }, (_, at) => first + at * step);
}

function bytesIn(folder: string): number {
  return readdirSync(folder).reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);
}
