// Writes rows and their results to a file. entries.ts pairs each row with its stored result, lines.ts makes the
// cells, a writer from formats.ts encodes them, and target.ts replaces the file once the new one is complete.

import { resolve } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { unlessAborted } from "../core/abort.js";
import { FatalError, messageOf, OutageError, UsageError } from "../core/errors.js";
import type { Json } from "../core/json.js";
import type { Log, Runtime } from "../core/runtime.js";
import type { CreateTableWriter, TableWriter } from "../formats/table-writer.js";
import type { Plan } from "../plan/plan.js";
import { StatementError } from "../sinks/clickhouse/errors.js";
import { OutOfRange } from "../types/out-of-range.js";
import { type Entries, type EntriesContext, leaderOf, openEntries } from "./entries.js";
import { fittedWriter } from "./fitted-writer.js";
import { type ExportFormat, exportFormatOf } from "./formats.js";
import { type Counts, Lines, noCounts } from "./lines.js";
import { type Draft, Target } from "./target.js";

/** A second pass knows every column. More are needed only while a run stores results with new fields. */
const MAX_PASSES = 5;
/** The most lines that a writer gets at once. Under `each`, a batch of rows may have many more. */
const LINES_AT_ONCE = 2000;

export class Export {
  private constructor(
    private readonly plan: Plan,
    private readonly format: ExportFormat,
    private readonly target: Target,
    private readonly options: { formulaGuard: boolean },
  ) {}

  /** Throws a UsageError if the export cannot work. It opens no sink. */
  static async plan(plan: Plan, file: string, options: { formulaGuard: boolean }): Promise<Export> {
    const [format, target] = [exportFormatOf(file), new Target(file)];
    for (const path of new Set([resolve(file), target.path]))
      if (await plan.source.wouldRead?.(path))
        throw new UsageError(
          `cannot export to ${file}: ${plan.name} reads that path as input. ${plan.source.hasOnePartition ? "Choose another" : "Write it outside the source's folder"}.`,
        );
    leaderOf(plan);
    return new Export(plan, format, target, options);
  }

  /** After an error, or once `signal` aborts, the file is as it was. */
  async write({ clock, log }: Runtime, signal: AbortSignal): Promise<Counts> {
    const { plan, target, format, options } = this;
    const runtime = { clock, log: withoutRepeats(log) };
    const held: { close(): Promise<void> }[] = [];
    const hold: EntriesContext["hold"] = (opened) => {
      held.unshift(opened);
      return opened;
    };
    try {
      target.removeLitter();
      const entries = await unlessAborted(openEntries({ plan, target, runtime, signal, hold }), signal);
      let createWriter = await format.load({ ...options, sourceDelimiter: entries.metadata.delimiter });
      if (format.range) {
        const outOfRange = new OutOfRange(plan.outOfRange, runtime.log);
        createWriter = fittedWriter(createWriter, outOfRange, { name: target.name, range: format.range });
      }
      const lines = new Lines(plan, entries.metadata, format);
      const endWatch = plan.expressions.watch(runtime.log);
      for (let pass = 1; pass <= MAX_PASSES; pass++) {
        const draft = await target.draft();
        try {
          const counts = await unlessAborted(
            writePass({ entries, lines, createWriter, draft, log: runtime.log, signal }),
            signal,
          );
          if (!counts) continue;
          signal.throwIfAborted();
          await draft.commit();
          endWatch();
          for (const warning of lines.warnings) log("warn", warning);
          return counts;
        } finally {
          await draft.discard();
        }
      }
      throw new FatalError('new results keep bringing new fields. Export after the run, or name the "columns".');
    } catch (error) {
      if (signal.aborted) throw new FatalError(`the export was stopped, and ${target.name} is unchanged`);
      if (!(error instanceof OutageError || error instanceof StatementError)) throw error;
      throw new FatalError(`cannot read the results, so ${target.name} is unchanged: ${messageOf(error)}`);
    } finally {
      for (const opened of held) await opened.close();
    }
  }
}

interface Pass {
  entries: Entries;
  lines: Lines;
  createWriter: CreateTableWriter;
  draft: Draft;
  log: Log;
  signal: AbortSignal;
}

/**
 * Takes the columns from the first rows, which spares most exports a pass over all results. If a later row changes the
 * columns, the remaining rows are read only to learn theirs, and this gives undefined.
 */
async function writePass({ entries, lines, createWriter, draft, log, signal }: Pass): Promise<Counts | undefined> {
  const counts = noCounts();
  const warnings: string[] = [];
  const begin = (): TableWriter =>
    createWriter(lines.settle(), { write: draft.write, warn: (message) => warnings.push(message) });
  let writer: TableWriter | undefined;
  for await (const batch of entries.read()) {
    signal.throwIfAborted();
    if (!writer) {
      for (const entry of batch) lines.add(entry, [], noCounts());
      writer = begin();
    }
    const made: Json[][] = [];
    for (const entry of batch) lines.add(entry, made, counts);
    for (let start = 0; start < made.length && !lines.layout.isOutdated; start += LINES_AT_ONCE)
      await writer.add(made.slice(start, start + LINES_AT_ONCE));
    // With no write to wait for, a signal would not be noticed.
    if (lines.layout.isOutdated) await nextTurn();
  }
  writer ??= begin();
  if (lines.layout.isOutdated) return undefined;
  await writer.finish();
  for (const warning of warnings) log("warn", warning);
  return counts;
}

/** A second pass would give the source's warnings again. */
function withoutRepeats(log: Log): Log {
  const said = new Set<string>();
  return (level, message, fields) => {
    if (!said.has(message)) log(level, message, fields);
    said.add(message);
  };
}
