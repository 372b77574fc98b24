import { LosslessNumber } from "lossless-json";
import type { Json } from "../core/json.js";
import type { TableColumn } from "../formats/table-writer.js";
import { CoercionError, coerce } from "../types/coerce.js";
import { coerceKeepingExtremes } from "../types/extremes.js";
import { integer } from "../types/scalars.js";
import type { Type } from "../types/type.js";

/** A value can be stored as some of these types. */
const [BOOLEAN, LONG, DOUBLE] = [1, 2, 4];
const ANY = BOOLEAN | LONG | DOUBLE;

interface ColumnOptions {
  /** The values are given as `coerce` gives them for this type. */
  type?: Type | undefined;
  /** The values should fit this type. If one does not, the column loses the type. */
  expected?: Type | undefined;
  /** With neither of those, the column may take the type on which its values agree. */
  isInferred?: boolean;
  isCellText?: boolean;
  rank?: number;
}

/** Who keeps a name that several columns have: the user, then rowcall, and last the result. */
export const RANK = { own: 2, rowcall: 1 };

export class Column {
  /** Its place in a line. -1 while the file lacks the column. */
  at = -1;
  hasValue = false;
  /** The types that every value so far fits. */
  fits: number;
  /** The type with which the file is being written. */
  written: Type | undefined;
  expected: Type | undefined;

  constructor(
    readonly name: string,
    readonly options: ColumnOptions = {},
  ) {
    this.fits = options.isInferred && !options.type && !options.expected ? ANY : 0;
    this.expected = options.expected;
  }

  get type(): Type | undefined {
    const { fits } = this;
    if (fits === 0 || fits === ANY) return this.options.type ?? this.expected;
    return { kind: fits & BOOLEAN ? "boolean" : fits & LONG ? "long" : "double" };
  }
}

/**
 * Where each column is in a line. A file's header comes first, but any row may bring a new column, or a value that
 * breaks a column's type. The layout is then outdated, and the file must be written again.
 */
export class Layout {
  isOutdated = true;
  private placed: Column[] = [];
  private blank: Json[] = [];

  /** `isStored` says that the rows came with their schema, as those of a table do. */
  constructor(private readonly isStored = false) {}

  get width(): number {
    return this.blank.length;
  }

  newLine(): Json[] {
    return this.blank.slice();
  }

  put(line: Json[], column: Column, given: Json): void {
    if (given === null) return;
    let value: Json = given;
    column.hasValue = true;
    if (column.fits !== 0) value = this.inferred(column, value);
    else if (column.expected) value = this.checked(column, column.expected, value);
    if (column.at < 0) this.isOutdated = true;
    else line[column.at] = value;
  }

  /** Fixes the order and the types of the columns, and gives them distinct names. */
  settle(columns: Column[]): TableColumn[] {
    for (const column of this.placed) column.at = -1;
    for (const [at, column] of columns.entries()) Object.assign(column, { at, written: column.type });
    this.placed = columns;
    this.blank = columns.map(() => null);
    this.isOutdated = false;
    const names = distinct(columns);
    return columns.map(({ type, options }, at) => ({ name: names[at] ?? "", type, isCellText: options.isCellText }));
  }

  private inferred(column: Column, value: Json): Json {
    const fits = column.fits & typesOf(value);
    if (fits !== column.fits) {
      column.fits = fits;
      if (column.type?.kind !== column.written?.kind) this.isOutdated = true;
    }
    return value instanceof LosslessNumber && fits !== 0 && column.written ? coerce(column.type as Type, value) : value;
  }

  private checked(column: Column, type: Type, value: Json): Json {
    try {
      return coerceKeepingExtremes(type, value, this.isStored);
    } catch (error) {
      if (!(error instanceof CoercionError)) throw error;
      column.expected = undefined;
      this.isOutdated = true;
      return value;
    }
  }
}

/** A number fits a type only if it reads back with the same digits. */
function typesOf(value: Json): number {
  if (typeof value === "number") return Number.isSafeInteger(value) ? LONG | DOUBLE : DOUBLE;
  if (typeof value === "boolean") return BOOLEAN;
  if (!(value instanceof LosslessNumber)) return 0;
  const number = Number(value.value);
  if (/^-?\d+$/.test(value.value) && !Number.isSafeInteger(number)) return integer(value, 64) === undefined ? 0 : LONG;
  return Number.isFinite(number) && significant(String(number)) === significant(value.value) ? typesOf(number) : 0;
}

function significant(digits: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(digits.replace(/e.*|\./gi, ""))?.[0] ?? "";
}

/** Of the columns that share a name, the first with the highest rank keeps it. The others get _2, or the next free number. */
function distinct(columns: Column[]): string[] {
  const names = columns.map(({ name }) => name.toWellFormed());
  const [taken, used] = [new Set(names), new Set<string>()];
  const ranked = columns.map(({ options: { rank = 0 } }, at) => ({ rank, at })).sort((a, b) => b.rank - a.rank);
  for (const { at } of ranked) {
    const name = names[at] as string;
    let own = name;
    for (let number = 2; used.has(own) || (own !== name && taken.has(own)); number++) own = `${name}_${number}`;
    used.add(own);
    names[at] = own;
  }
  return names;
}
