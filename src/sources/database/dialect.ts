import { codeOf, UsageError } from "../../core/errors.js";
import type { Type } from "../../types/type.js";
import type { Address } from "./address.js";

/** A value as a driver gives it. Whatever the driver would round is selected as text. */
export type Cell = string | number | boolean | Buffer | null;

export interface Query {
  sql: string;
  /** Bound as text. */
  values: string[];
  /** Is given the result's columns, as the driver describes them, before the query ends. */
  onColumns?(columns: unknown[]): void;
}

export type Ask = (query: Query) => Promise<Cell[][]>;

interface CatalogColumn {
  name: string;
  /** In lower case. */
  type: string;
  precision: number | undefined;
  scale: number | undefined;
}

export interface MappedType {
  type: Type;
  /** The SQL expression to select instead of the column. */
  select?(column: string): string;
  /** A number that fits no fixed decimal, and is kept as text. */
  isNumber?: boolean;
  /** A time whose text may be up to a millisecond above the value that the database compares. */
  roundsToMillis?: boolean;
}

/** A table's name as the database spells it. */
export interface TableName {
  schema: string | undefined;
  table: string;
  /** The quoted, qualified name. */
  from: string;
}

export type SplitKind = "integer" | "decimal" | "date" | "timestamp" | "instant";

interface Listener {
  row(cells: Cell[]): void;
  end(error?: unknown): void;
}

/** One connection, which runs one query at a time. */
export interface DbConnection {
  start(query: Query, listener: Listener): { pause(): void; resume(): void };
  /** Does not wait for a query under way. */
  close(): void;
}

/** How to reach a kind of database. */
export interface Driver {
  /** With `allRows`, queries fail instead of omitting hidden rows, if the database supports that. */
  connect(address: Address, allRows: boolean): Promise<DbConnection>;
  /** Whether the connection or the server's state caused the error, rather than the query. */
  isTransient(error: unknown): boolean;
}

/** The SQL and the types of a kind of database. */
export interface Dialect extends Driver {
  quote(name: string): string;
  /** The case folding that the database applies to unquoted names. */
  fold(name: string): string;
  /** SQL for the nth parameter, counted from 1, cast to the split column's type. */
  bound(nth: number, kind: SplitKind): string;
  /** Selects a row per column: name, type, precision, scale, 1 if nullable, and 1 if in the primary key. */
  describe(schema: string | undefined, table: string): Query;
  /** Gives the same rows for a query that returns no row, with no column in a primary key. */
  describeQuery(sql: string, ask: Ask): Promise<Cell[][]>;
  /** Selects a number above 0 if the user cannot read a primary key column. */
  hidesKey?(qualifiedName: TableName): Query;
  /** Gives a number above 0, or fails, if row-level security applies to this user. */
  hidesRows?(qualifiedName: TableName): Query;
  /** Selects about how many rows the table has, from the database's statistics. */
  estimate?(qualifiedName: TableName): Query;
  /** Replaces COUNT(*) if that has only 32 bits. */
  count?: string;
  map(column: CatalogColumn): MappedType;
}

export const TEXT: MappedType = { type: { kind: "string" } };
export const TIME_OF_DAY: Type = { kind: "long", time: "time-micros" };

/** Iceberg's limit, and Spark's. */
const MAX_PRECISION = 38;

export function decimalOf({ precision, scale }: Pick<CatalogColumn, "precision" | "scale">): MappedType {
  const isFixed = precision !== undefined && scale !== undefined && scale >= 0 && scale <= precision;
  return isFixed && precision <= MAX_PRECISION
    ? { type: { kind: "decimal", precision, scale } }
    : { ...TEXT, isNumber: true };
}

/** Runs a query, and gives its columns as the driver describes them. */
export async function resultColumns<Described>(sql: string, ask: Ask): Promise<Described[]> {
  let described: unknown[] = [];
  const onColumns = (columns: unknown[]): void => {
    described = columns;
  };
  await ask({ sql, values: [], onColumns });
  return described as Described[];
}

export function isNetworkError(error: unknown): boolean {
  return /^E(CONN[A-Z]+|PIPE|TIMEDOUT|HOSTUNREACH|NETUNREACH|NOTFOUND|AI_AGAIN)$/.test(codeOf(error) ?? "");
}

export function needDriver(name: string, version: number): (error: unknown) => never {
  return (error) => {
    if (codeOf(error) !== "ERR_MODULE_NOT_FOUND") throw error;
    throw new UsageError(
      `the database's driver is not installed. Run "npm install ${name}@${version}" where rowcall is.`,
    );
  };
}
