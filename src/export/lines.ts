import type { Json } from "../core/json.js";
import type { TableColumn } from "../formats/table-writer.js";
import type { Plan } from "../plan/plan.js";
import { isAnswered } from "../rows/computed-columns.js";
import { errorOf } from "../rows/reason.js";
import type { SourceMetadata } from "../sources/source.js";
import { MAX_FIELDS } from "./flattened.js";
import type { ExportFormat } from "./formats.js";
import { Column, Layout, RANK } from "./layout.js";
import { OwnColumns } from "./own-columns.js";
import { type Line, type ResultColumns, resultColumns } from "./result-columns.js";
import type { Entry } from "./stored/stored.js";

const NOT_CALLED = "not called yet";
const OUTDATED = "outdated: this result is for an earlier version of the row or the config (rowcall replay --outdated)";

export interface Counts {
  rows: number;
  /** More than `rows` under `each`. */
  lines: number;
  failed: number;
  not_called: number;
  filtered: number;
  /** A row may be both failed and outdated. */
  outdated: number;
}

export function noCounts(): Counts {
  return { rows: 0, lines: 0, failed: 0, not_called: 0, filtered: 0, outdated: 0 };
}

/** Makes the lines of an export: the user's own columns, then the result's, then the error. */
export class Lines {
  readonly layout: Layout;
  private readonly own: OwnColumns;
  private readonly results: ResultColumns;
  private readonly error = new Column("rowcall_error", { type: { kind: "string" }, rank: RANK.rowcall });

  constructor(
    private readonly plan: Plan,
    metadata: SourceMetadata,
    format: ExportFormat,
  ) {
    this.layout = new Layout(!plan.schema);
    this.own = new OwnColumns({ ...metadata, isOneFile: !!plan.source.hasOnePartition }, format, this.layout, (text) =>
      plan.secrets.scrubData(text),
    );
    this.results = resultColumns(plan, this.layout, !!format.infersTypes);
  }

  /** Lays out every column that has been met so far. */
  settle(): TableColumn[] {
    const { own, results, error } = this;
    return this.layout.settle([...own.columns, ...results.columns, ...(own.whole.hasValue ? [own.whole] : []), error]);
  }

  get warnings(): string[] {
    const { flattened } = this.results;
    if (!flattened?.hasOverflowed) return [];
    const kept = `Where a row has others, the column "${flattened.name}" holds them all as JSON`;
    return [`only the first ${MAX_FIELDS} fields have a column. ${kept}. "columns" chooses the fields to export.`];
  }

  /** Adds a row's lines to `lines`, and counts the row. */
  add({ row, task, result, isOutdated }: Entry, lines: Json[][], counts: Counts): void {
    const line: Line = { cells: this.layout.newLine(), problems: [] };
    const before = lines.length;
    this.own.put(line.cells, row, task.refusal?.kind === "decode" || result?.error_kind === "decode");
    if (task.isFiltered) {
      counts.filtered++;
      lines.push(line.cells);
    } else {
      if (!result) line.problems.push(NOT_CALLED);
      else if (!isAnswered(result)) line.problems.push(errorOf(result) || "failed");
      let hasFailed = false;
      for (const { cells, problems } of this.results.put(line, task, result) ?? [line]) {
        hasFailed ||= problems.length > 0;
        if (isOutdated) problems.unshift(OUTDATED);
        if (problems.length > 0) this.layout.put(cells, this.error, this.plan.secrets.scrub(problems.join("; ")));
        lines.push(cells);
      }
      if (isOutdated) counts.outdated++;
      if (!result) counts.not_called++;
      else if (hasFailed) counts.failed++;
    }
    counts.rows++;
    counts.lines += lines.length - before;
  }
}
