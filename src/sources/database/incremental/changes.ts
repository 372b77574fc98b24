// An incremental load reads the rows from its mark's `from` upwards, and those whose column is null. Some of them were
// loaded before: they tie at the mark, lie within the overlap, or are null. These rows are the mark's window. A mark
// keeps a digest of each, so the next load passes over those that have not changed.

import { UsageError } from "../../../core/errors.js";
import type { Log } from "../../../core/runtime.js";
import { type LoadHistory, MARK_FORMAT, type Mark, type Standing } from "../../mark.js";
import { cellReader } from "../cells.js";
import type { Cell, Query } from "../dialect.js";
import { fingerprintOf } from "../fingerprint.js";
import type { PlannedLoad } from "../journal.js";
import type { IncrementalOptions } from "../options.js";
import { type SplitScale, scaleOf } from "../split-scale.js";
import type { Column, SourceTable, Sql } from "../table.js";
import { Digests, digestOf } from "./digests.js";

/** Each takes 8 bytes in the mark. */
const MAX_WINDOW_ROWS = 1_000_000;
const LEAST_LONG = -(2n ** 63n);

/** The part of a planned load that makes it incremental. */
export type Increment = Pick<PlannedLoad, "mark" | "since" | "from" | "isExact">;

export interface Planning {
  load: Pick<PlannedLoad, "name" | "startedAt">;
  settings: string;
  standing: Standing;
  history: LoadHistory;
  /** Maps each row of a query, and waits out an outage. */
  ask<T>(query: Query, map: (cells: Cell[]) => T): Promise<T[]>;
}

/** One read of a range. */
export interface Sieve {
  /** To be selected after the table's columns. */
  select: Sql[];
  passes(cells: Cell[]): boolean;
  end(): void;
}

/** Finds the rows of a table that have changed, by one column. */
export class Changes {
  private readonly column: Column;
  private readonly quoted: string;
  private readonly scale: SplitScale;
  private readonly overlap: bigint;
  /** Each selected column's name, by a fingerprint of its name and type. */
  private readonly columns: Map<string, string>;

  constructor(
    private readonly table: SourceTable,
    options: IncrementalOptions,
    private readonly log: Log,
  ) {
    this.column = table.column(options.column);
    this.quoted = table.dialect.quote(this.column.name);
    this.scale = scaleOf(this.column, "be incremental.column");
    const overlap = /^0 ?(m?s|[mhd])?$/.test(options.overlap) ? 0n : this.scale.width(options.overlap);
    if (overlap === undefined || overlap < 0n) {
      const example = { integer: "1000", decimal: "0.25", date: "2d" }[this.scale.kind as string] ?? "10m";
      throw new UsageError(`incremental.overlap must be a value like ${example} for the column "${this.column.name}"`);
    }
    this.overlap = overlap + (this.column.roundsToMillis ? 1000n : 0n);
    this.columns = new Map(table.selected.map(({ name, type }) => [fingerprintOf([name, type]).slice(0, 8), name]));
  }

  get kind(): string {
    return this.scale.kind;
  }

  /** Selects the rows from a value upwards, and those with no value. Undefined selects every row. */
  upFrom(from: string | undefined): Sql | undefined {
    if (from === undefined) return undefined;
    const { quoted, scale, column } = this;
    // MySQL's zero date and PostgreSQL's -infinity stand for no value, and lie below the first day.
    const firstDay = scale.now && this.text(scale.read("0001-01-01"));
    return (bind) => {
      const tests = [`>= ${bind(from, scale.kind)}`];
      if (firstDay) tests.push(`< ${bind(firstDay, scale.kind)}`);
      if (column.isNullable) tests.push("IS NULL");
      return `(${tests.map((test) => `${quoted} ${test}`).join(" OR ")})`;
    };
  }

  /** Measures the table, and makes the mark that will hold once the load is published. */
  async plan(planning: Planning): Promise<Increment> {
    const { load, settings, standing, history, ask } = planning;
    const { scale, column } = this;
    const since = standing.mark;
    const isExact = history.keepers.some(({ appends }) => appends);
    const [earlier, floor] = [since?.value, since?.from].map((text) => (text ? scale.read(text) : undefined));
    // The mark has no digests of the rows that a longer overlap reaches, so an append would get those rows again.
    const reach = earlier === undefined || isExact ? floor : earlier - this.overlap;
    const from = floor === undefined || reach === undefined || floor < reach ? floor : reach;

    const greatest = await this.greatest(ask);
    if (greatest !== undefined && floor !== undefined && greatest < floor)
      this.log(
        "warn",
        `the greatest ${column.name} is ${scale.write(greatest)}, which is below the mark ${since?.value}. If the table was restored or filled anew, its rows are not read. "rowcall reset" starts again`,
      );
    const value = greatest === undefined || (earlier !== undefined && earlier > greatest) ? earlier : greatest;
    const behind = value === undefined ? undefined : value - this.overlap;
    const nextFrom = this.text(behind === undefined || (from !== undefined && from > behind) ? from : behind);
    const mark: Mark = {
      format: MARK_FORMAT,
      id: fingerprintOf([load, settings]),
      load: load.name,
      startedAt: load.startedAt,
      scope: settings,
      sinks: history.others.map(({ id }) => id),
      column: column.name,
      kind: scale.kind,
      value: this.text(value),
      from: nextFrom,
      seen: await this.windowDigests(nextFrom, isExact, ask),
      columns: [...this.columns.keys()],
    };
    const increment = { mark, since, from: this.text(from), isExact };
    this.announce(increment, planning);
    return increment;
  }

  /** Gives a maker of sieves, which pass the rows that the load must bring. */
  sieves({ mark, since, isExact }: Increment): () => Sieve {
    const [loaded, planned] = [since, isExact ? mark : undefined].map((one) => one && this.windowOf(one));
    const inWindow = this.upFrom(mark?.from);
    const flag: Sql = inWindow ? (bind) => `CASE WHEN ${inWindow(bind)} THEN 1 ELSE 0 END` : () => "1";
    return () => {
      const [wasLoaded, isPlanned] = [loaded?.(), planned?.()];
      let waiting = 0;
      return {
        select: isPlanned ? [flag] : [],
        passes(cells) {
          // The next load brings each row of the window that the new mark lacks, so this load must not.
          const waits = isPlanned && Number(cells.at(-1)) === 1 && !isPlanned(cells);
          if (waits) waiting++;
          return !waits && !wasLoaded?.(cells);
        },
        end: () => {
          if (waiting > 0)
            this.log("warn", `${waiting} rows have changed since this load began, and wait for the next load`);
        },
      };
    };
  }

  /** Undefined if the mark's digests are lost, or cover a column that has gone or changed its type. */
  private windowOf({ seen, columns }: Mark): (() => (cells: Cell[]) => boolean) | undefined {
    const present = [...this.columns.keys()];
    const indexes = columns.map((column) => present.indexOf(column));
    if (seen === undefined || indexes.includes(-1)) return undefined;
    const digests = Digests.parse(seen);
    return () => {
      const matches = digests.matcher();
      return (cells) => matches(digestOf(cells, indexes));
    };
  }

  /** A time in the future does not count. As the mark, it would hide every change until then. */
  private async greatest(ask: Planning["ask"]): Promise<bigint | undefined> {
    const { column, quoted, scale, table } = this;
    const { select = String } = column;
    const now = scale.now?.();
    const isPast: Sql | undefined =
      now === undefined ? undefined : (bind) => `${quoted} <= ${bind(scale.write(now), scale.kind)}`;
    const [cell = null] = await ask(table.query([() => select(`MAX(${quoted})`)], isPast), ([first]) => first);
    return cell === null ? undefined : scale.read(String(cellReader(column)(cell)), true);
  }

  private async windowDigests(
    from: string | undefined,
    isExact: boolean,
    ask: Planning["ask"],
  ): Promise<string | undefined> {
    const { table, column } = this;
    const inWindow = this.upFrom(from);
    const [rows = 0] = await ask(table.countQuery(inWindow), ([count]) => Number(count));
    if (rows <= MAX_WINDOW_ROWS) {
      const all = [...table.selected.keys()];
      return Digests.of(await ask(table.rowsQuery([inWindow]), (cells) => digestOf(cells, all))).toString();
    }
    const cause = `${rows} rows have no ${column.name}, or one within the overlap of the greatest. A mark remembers at most ${MAX_WINDOW_ROWS}`;
    if (isExact)
      throw new UsageError(
        `${cause}, so the next load would append them again. Use merge_upsert, a shorter overlap, or another column.`,
      );
    this.log("warn", `${cause}, so the next load reads them again`);
    return undefined;
  }

  /** Undefined for a value below all that the database can compare with. */
  private text(units: bigint | undefined): string | undefined {
    const isLost = units === undefined || (this.scale.kind === "integer" && units < LEAST_LONG);
    return isLost ? undefined : this.scale.write(units) || undefined;
  }

  private announce({ since, from, isExact }: Increment, { standing, history }: Planning): void {
    const { log, column } = this;
    if (!since) {
      log(standing.isFirst ? "info" : "warn", `this load reads every row, since ${standing.why}`);
      return;
    }
    log("info", "this load reads what has changed", { column: column.name, mark: since.value, from });
    const added = [...this.columns].flatMap(([key, name]) => (since.columns.includes(key) ? [] : name));
    if (added.length > 0)
      log(
        "warn",
        `a column is new or has a new type: ${added.join(", ")}. A row that was loaded earlier gets the value of a new column only when its ${column.name} changes`,
      );
    if (isExact && since.seen !== "" && !this.windowOf(since))
      log(
        "warn",
        `the mark cannot tell which rows ${from ? `from ${column.name} ${from} ` : ""}were loaded, so those are appended a second time`,
      );
    for (const { description, id } of history.others)
      if (!since.sinks.includes(id))
        log("warn", `${description} is new, and gets only the rows that change from now on`);
  }
}
