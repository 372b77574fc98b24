import { UsageError } from "../../core/errors.js";
import type { Log } from "../../core/runtime.js";
import { nearestTime } from "../../types/out-of-range.js";
import { cellReader } from "./cells.js";
import type { Ask, Cell } from "./dialect.js";
import type { SplitOptions } from "./options.js";
import { boundariesOf, type Extent, type KeyRange } from "./ranges.js";
import { type SplitScale, scaleOf } from "./split-scale.js";
import type { Column, SourceTable, Sql } from "./table.js";

/** A batch that holds fewer rows than a tenth of its width, or than this, is sparse. */
const DENSE_ROWS = 10_000;

/** Divides a table into ranges by one column. */
export class Split {
  private readonly column: Column;
  private readonly quoted: string;
  private readonly scale: SplitScale;
  private readonly lower: bigint | undefined;
  private readonly upper: bigint | undefined;
  private readonly width: bigint;

  constructor(
    private readonly table: SourceTable,
    private readonly options: SplitOptions,
  ) {
    this.column = table.column(options.column);
    this.quoted = table.dialect.quote(this.column.name);
    const scale = scaleOf(this.column);
    this.scale = scale;
    const refuse = (key: string, problem: string): never => {
      throw new UsageError(`split.${key} ${problem}`);
    };
    const example =
      { integer: "1000", decimal: "0.25", date: "2025-01-15" }[scale.kind as string] ?? "2025-01-15T10:00:00.25Z";
    [this.lower, this.upper] = (["lower", "upper"] as const).map((key) => {
      const text = options[key];
      return text === undefined
        ? undefined
        : (scale.read(text) ?? refuse(key, `must be a value like ${example} for the column "${this.column.name}"`));
    });
    this.width = scale.width(options.width) ?? 0n;
    if (this.width <= 0n) refuse("width", `must be above 0, and suit the column "${this.column.name}"`);
    if (this.lower !== undefined && this.upper !== undefined && this.lower > this.upper)
      refuse("lower", "is above split.upper");
  }

  get bounds(): KeyRange {
    const [from, upTo] = [this.lower, this.upper].map((bound) =>
      bound === undefined ? undefined : this.scale.write(bound),
    );
    return { from, upTo };
  }

  /**
   * Divides the rows that meet `only`. Without configured bounds the outer ranges are open-ended, so that rounding cannot
   * exclude a value.
   */
  async ranges(ask: Ask, log: Log, only?: Sql): Promise<KeyRange[]> {
    const { scale, width, options } = this;
    const { from, upTo } = this.bounds;
    const whole = from && upTo ? undefined : await this.measure(ask, { from, upTo }, false, only);
    const [lower, upper] = [this.lower ?? whole?.least, this.upper ?? whole?.greatest];
    const fewestRows = Math.max(1, Math.min(DENSE_ROWS, Math.floor(Number(width / scale.one) / 10)));
    const measure = (start: bigint, below: bigint | undefined): Promise<Extent | undefined> =>
      this.measure(
        ask,
        { from: scale.write(start), ...(below === undefined ? { upTo } : { below: scale.write(below) }) },
        true,
        only,
      );
    const boundaries =
      lower === undefined || upper === undefined
        ? []
        : (await boundariesOf({ lower, upper, width, partitions: options.partitions, fewestRows, measure })).map(
            scale.write,
          );
    const ranges = [from, ...boundaries].map(
      (start, at): KeyRange => ({
        nulls: false,
        from: start,
        ...(at < boundaries.length ? { below: boundaries[at] } : { upTo }),
      }),
    );
    if (!this.column.isNullable) return ranges;
    if (options.nulls) return [...ranges, { nulls: true }];
    const rows = Number((await ask(this.table.countQuery(this.where({ nulls: true }))))[0]?.[0]);
    if (rows > 0)
      log("warn", `${rows} rows have no ${this.column.name}, and are not read. "nulls: true" under split reads them`, {
        rows,
      });
    return ranges;
  }

  where({ from, below, upTo, nulls }: KeyRange): Sql {
    const { quoted, scale } = this;
    const tests = Object.entries({ ">=": from, "<": below, "<=": upTo }).filter(([, value]) => value !== undefined);
    if (tests.length === 0) return () => `${quoted} IS ${nulls ? "" : "NOT "}NULL`;
    return (bind) =>
      tests.map(([sign, value]) => `${quoted} ${sign} ${bind(value as string, scale.kind)}`).join(" AND ");
  }

  /** The outer ranges are open-ended, so they hold infinity and zero dates wherever those are counted. */
  private textOf(cell: NonNullable<Cell>): string {
    const { type } = this.column;
    const text = String(cellReader(this.column)(cell));
    return type.kind === "date" || type.kind === "timestamp" ? String(nearestTime(type, text)) : text;
  }

  private async measure(ask: Ask, range: KeyRange, isCounted: boolean, only?: Sql): Promise<Extent | undefined> {
    const { column, quoted, scale, table } = this;
    const { select = String } = column;
    const what = [select(`MIN(${quoted})`), select(`MAX(${quoted})`), isCounted ? table.count : "0"];
    const [first = null, last = null, rows] =
      (await ask(table.query([() => what.join(", ")], this.where(range), only)))[0] ?? [];
    if (first === null || last === null) return undefined;
    const [least, greatest] = [first, last].map((cell) => scale.read(this.textOf(cell), true));
    if (least !== undefined && greatest !== undefined) return { least, greatest, rows: Number(rows) };
    const [key, cell] = least === undefined ? ["lower", first] : ["upper", last];
    throw new UsageError(`the column "${column.name}" holds ${cell}, which cannot be a bound. Give split.${key}.`);
  }
}
