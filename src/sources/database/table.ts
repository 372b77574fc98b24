import { UsageError } from "../../core/errors.js";
import { suggest } from "../../core/nearest.js";
import { type Field, type RecordType, recordOf, unionOf } from "../../types/type.js";
import type { Ask, Cell, Dialect, MappedType, Query, SplitKind, TableName } from "./dialect.js";

export interface Column extends MappedType {
  name: string;
  isNullable: boolean;
  isKey: boolean;
}

/** A piece of SQL. `bind` gives the placeholder for a value, and must be called in the order of the text. */
export type Sql = (bind: (value: string, kind: SplitKind) => string) => string;

interface Choice {
  select?: string[] | undefined;
  /** The config's condition. */
  where?: string | undefined;
  /** Columns that are read to tell rows apart, even if they are not chosen. */
  also?: string[];
}

const QUERY = "the query";
const QUERY_ALIAS = "source_rows";

/** A table or a query as its database describes it, and the SQL that reads it. */
export class SourceTable {
  readonly chosen: Column[];
  /** The chosen columns, then the others that tell rows apart. */
  readonly selected: Column[];
  readonly schema: RecordType;

  constructor(
    readonly dialect: Dialect,
    readonly name: string,
    readonly qualifiedName: TableName,
    private readonly columns: Column[],
    private readonly choice: Choice,
  ) {
    const { select, also = [] } = choice;
    this.chosen = [...new Set(select?.map((one) => this.column(one)) ?? columns)];
    const key = columns.filter(({ isKey }) => isKey);
    this.selected = [...new Set([...this.chosen, ...key, ...also.map((one) => this.column(one))])];
    this.schema = recordOf(this.chosen.map(fieldOf), "Row");
  }

  /** `name` may be qualified and quoted. If it is not found, it is tried again with the database's case folding. */
  static async describe(
    dialect: Dialect,
    ask: Ask,
    { table: name = "", select, where, schema: usual }: Choice & { table?: string; schema?: string },
  ): Promise<SourceTable | undefined> {
    const parts = [...name.matchAll(/"((?:[^"]|"")+)"|[^.]+/g)].map(
      ([whole, quoted]) => quoted?.replaceAll('""', '"') ?? whole,
    );
    if (parts.length > 2)
      throw new UsageError(`the table "${name}" must be name or schema.name. Quote a part that has a dot.`);
    const written = parts.length === 1 && usual ? [usual, ...parts] : parts;
    for (const path of [written, written.map(dialect.fold)]) {
      const qualifiedName = { schema: path.at(-2), table: path.at(-1) ?? "", from: path.map(dialect.quote).join(".") };
      const rows = await ask(dialect.describe(qualifiedName.schema, qualifiedName.table));
      const columns = rows.map((cells) => columnOf(dialect, cells));
      if (columns.length > 0) return new SourceTable(dialect, name, qualifiedName, columns, { select, where });
    }
    return undefined;
  }

  static async ofQuery(dialect: Dialect, ask: Ask, query: string, select?: string[]): Promise<SourceTable> {
    const from = `${enclosed(query)} ${QUERY_ALIAS}`;
    const rows = await dialect.describeQuery(`SELECT * FROM ${from} WHERE 1 = 0`, ask);
    const columns = rows.map((cells) => columnOf(dialect, cells));
    const twice = columns.find(({ name }, at) => columns.findIndex((other) => other.name === name) < at);
    if (twice) throw new UsageError(`the query has two columns named "${twice.name}". Rename one with AS.`);
    return new SourceTable(dialect, QUERY, { schema: undefined, table: QUERY_ALIAS, from }, columns, { select });
  }

  get key(): string[] {
    return this.selected.filter(({ isKey }) => isKey).map(({ name }) => name);
  }

  withoutKey(): SourceTable {
    const columns = this.columns.map((column) => ({ ...column, isKey: false }));
    return new SourceTable(this.dialect, this.name, this.qualifiedName, columns, this.choice);
  }

  alsoReading(also: string[]): SourceTable {
    return new SourceTable(this.dialect, this.name, this.qualifiedName, this.columns, { ...this.choice, also });
  }

  column(name: string): Column {
    const alike = this.columns.filter((column) => column.name.toLowerCase() === name.toLowerCase());
    const found = alike.length === 1 ? alike[0] : alike.find((column) => column.name === name);
    if (found) return found;
    const names = this.columns.map((column) => column.name);
    const subject = this.name === QUERY ? QUERY : `the table ${this.name}`;
    throw new UsageError(`${subject} has no column "${name}". ${suggest(name, names)}`);
  }

  /** Selects from the rows that meet the config's condition and all of `conditions`. */
  query(what: Sql[], ...conditions: (Sql | undefined)[]): Query {
    const values: string[] = [];
    const write = (piece: Sql | undefined): string | undefined =>
      piece?.((value, kind) => this.dialect.bound(values.push(value), kind));
    const list = what.map(write).join(", ");
    const { where } = this.choice;
    const tests = [where && enclosed(where), ...conditions.map(write)].filter(Boolean).join(" AND ");
    return { sql: `SELECT ${list} FROM ${this.qualifiedName.from}${tests && ` WHERE ${tests}`}`, values };
  }

  rowsQuery(conditions: (Sql | undefined)[], more: Sql[] = []): Query {
    const columns = this.selected.map(({ name, select = String }) => select(this.dialect.quote(name)));
    return this.query([() => columns.join(", "), ...more], ...conditions);
  }

  countQuery(...conditions: (Sql | undefined)[]): Query {
    return this.query([() => this.count], ...conditions);
  }

  get count(): string {
    return this.dialect.count ?? "COUNT(*)";
  }
}

/** The line break ends a comment on the last line. */
function enclosed(sql: string): string {
  return `(${sql}\n)`;
}

function columnOf(dialect: Dialect, [name, type, precision, scale, isNullable, isKey]: Cell[]): Column {
  const count = (cell: Cell | undefined): number | undefined => (cell === null ? undefined : Number(cell));
  const described = {
    name: String(name),
    type: String(type).toLowerCase(),
    precision: count(precision),
    scale: count(scale),
  };
  return { ...dialect.map(described), name: described.name, isNullable: !!Number(isNullable), isKey: !!Number(isKey) };
}

function fieldOf({ name, type, isNullable }: Column): Field {
  if (name === "__proto__") throw new UsageError('a column cannot be named "__proto__". Leave it out of "columns".');
  return {
    name,
    aliases: [],
    ...(isNullable ? { type: unionOf([{ kind: "null" }, type]), default: null } : { type, default: undefined }),
  };
}
