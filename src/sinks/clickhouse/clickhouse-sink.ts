import { FatalError, messageOf, OutageError, UsageError } from "../../core/errors.js";
import type { Log } from "../../core/runtime.js";
import type { Result } from "../../rows/result.js";
import { ResultSchema } from "../../rows/result-schema.js";
import { recordOf } from "../../types/type.js";
import {
  type Ledger,
  PAGE_BYTES,
  type Queryable,
  type ResultReader,
  type RowRef,
  type Sink,
  type WantedRequests,
} from "../sink.js";
import type { StoredVersions } from "../stored-versions.js";
import { Connection } from "./connection.js";
import { createItemsView, ITEM_NUMBER, itemsViewName } from "./items-view.js";
import { inParts, LedgerQueries } from "./ledger-queries.js";
import { describeLocation, type Location } from "./location.js";
import { type Column, columnChanges, staleColumns, storedFields } from "./migration.js";
import { NativeFormat, type NativePack } from "./native.js";
import { quoteName, quoteText } from "./sql.js";
import { FORMAT, GENERATION_COLUMN, NOT_IN_VIEW, RECENT_INDEX, type Table, VERSION } from "./table.js";

export class ClickHouseSink implements Sink<NativePack>, Ledger, ResultReader, Queryable {
  readonly description: string;
  readonly readsMayLag: boolean;
  expiresResults = false;
  generation: string | undefined;
  private readonly native: NativeFormat;
  private readonly ledger: LedgerQueries;
  private opened: Connection | undefined;
  /** Undefined while there is no table. */
  private format: number | undefined;
  /** The table as it was last seen. */
  private existing: { columns: Column[]; hasRows: boolean } = { columns: [], hasRows: false };

  constructor(
    private readonly location: Location,
    readonly table: Table,
    private readonly log: Log = () => {},
  ) {
    this.description = `${table.name} on ${describeLocation(location)}`;
    this.readsMayLag = "server" in location;
    this.native = new NativeFormat(table.fields);
    this.ledger = new LedgerQueries(this);
  }

  get connection(): Connection {
    if (!this.opened) throw new Error("the sink is not open");
    return this.opened;
  }

  async connect(): Promise<boolean> {
    this.opened ??= await Connection.open(this.location);
    await this.explained(() => this.connection.pinSettings());
    const { name, rawName } = this.table;
    const query = `SELECT name, engine, comment, engine_full, toString(uuid) FROM system.tables
      WHERE database = currentDatabase() AND name IN ('${name}', '${rawName}')`;
    const tables = await this.explained(() => this.connection.rows<string[]>(query));
    const [view, raw] = [name, rawName].map((wanted) => tables.find(([own]) => own === wanted));
    this.format = raw && this.table.checkComment(raw[2] ?? "");
    if (view && view[1] !== "View") {
      throw new UsageError(`the table ${name} exists, and was not made by rowcall. Give the sink another "table".`);
    }
    this.connection.readConsistently(raw?.[1] ?? "");
    this.expiresResults = /\bTTL\b/.test(raw?.[3] ?? "");
    if (raw) await this.changes();
    this.generation = this.existing.columns.find((column) => column.name === GENERATION_COLUMN)?.comment || raw?.[4];
    return !!raw && !!view;
  }

  async open(): Promise<void> {
    this.opened ??= await Connection.open(this.location);
    await this.connection.hold();
    const { table } = this;
    const run = (statement: string): Promise<void> => this.explained(() => this.connection.run(statement));
    const hadView = await this.connect();
    if (this.format === undefined) {
      await run(table.createTable);
      // A managed server gives the table an engine of its own.
      await this.connect();
    }
    const changes = await this.changes();
    const stale = this.existing.hasRows ? staleColumns(table, this.existing.columns) : [];
    if (stale.length > 0) {
      const wayOut = '"rowcall export" computes every column anew, with no call';
      this.log(
        "warn",
        `new or changed under "columns": ${stale.join(", ")}. Results already in ${table.name} keep their old values. ${wayOut}.`,
      );
    }
    // A column cannot be dropped and added in one statement.
    for (const clauses of [changes.filter(isDrop), changes.filter((clause) => !isDrop(clause))])
      if (clauses.length > 0) await run(`ALTER TABLE ${table.raw} ${clauses.join(", ")}`);
    if ((this.format ?? FORMAT) < FORMAT) {
      await run(`ALTER TABLE ${table.raw} MODIFY COLUMN _version UInt64 MATERIALIZED ${VERSION}`);
      await run(`ALTER TABLE ${table.raw} ADD INDEX IF NOT EXISTS ${RECENT_INDEX}`);
      await run(`ALTER TABLE ${table.raw} MODIFY COMMENT ${table.comment}`);
      this.format = FORMAT;
    }
    const [inTable, inView] = await Promise.all([this.columnsOf(table.rawName), this.columnsOf(table.name)]);
    const isShown = ({ name, type }: Column): boolean =>
      NOT_IN_VIEW.includes(name) ||
      !table.columns.has(name) ||
      inView.some((own) => own.name === name && own.type === type);
    if (!inTable.every(isShown)) await run(table.createView(hadView));
    this.existing.columns = inTable;

    const itemsView = createItemsView(table);
    if (!itemsView) return;
    const inItems = await this.columnsOf(itemsViewName(table));
    if (inItems.length > 0 && !inItems.some(({ name }) => name === ITEM_NUMBER))
      throw new UsageError(
        `"each" needs the view ${itemsViewName(table)}, but that name is taken. Give the sink another "table".`,
      );
    await run(itemsView);
  }

  selected(column: string): string {
    if (this.existing.columns.some(({ name }) => name === column)) return quoteName(column);
    return `defaultValueOfTypeName(${quoteText(this.table.columns.get(column) ?? "String")})`;
  }

  async storedSchema(): Promise<ResultSchema | undefined> {
    if (!(await this.connect())) return undefined;
    const columns = await this.columnsOf(this.table.rawName);
    // A field that has left the schema has no values in later rows.
    const row = storedFields(columns, "row");
    return new ResultSchema(
      [...storedFields(columns, "response"), ...storedFields(columns, "column")],
      recordOf(row),
      row,
    );
  }

  pack(_partition: number, results: Result[]): NativePack {
    return this.native.pack(results.map((result) => this.table.valuesOf(result)));
  }

  store(packs: NativePack[], token: string): Promise<void> {
    // Settings go in the statement because embedded ones would outlive it.
    const settings = `insert_deduplication_token = '${token}', async_insert = 0, input_format_native_allow_types_conversion = 1`;
    return this.connection.insert(`${this.table.raw} (${this.columnList})`, settings, this.native.blocks(packs));
  }

  highestOffset(partition: number): Promise<number> {
    return this.ledger.highestOffset(partition);
  }

  storedVersions(partition: number, rows: RowRef[], requests?: WantedRequests): Promise<StoredVersions> {
    return this.ledger.storedVersions(partition, rows, requests);
  }

  async *read(partition: number, rows: RowRef[]): AsyncGenerator<Result[]> {
    const { connection, table } = this;
    const selected = [...table.columns.keys()].map((name) => this.selected(name)).join(", ");
    for (const part of inParts(rows)) {
      const sizes = await connection.column(`SELECT request_id, byteSize(input, response_body, earlier_responses)
        FROM ${table.raw} WHERE ${this.ledger.condition(partition, part)}`);
      const sizeOf = new Map(sizes.map((line) => line.split("\t") as [string, string]));
      let [page, bytes]: [RowRef[], number] = [[], 0];
      for (const [at, row] of part.entries()) {
        page.push(row);
        bytes += Number(sizeOf.get(row.id) ?? 0);
        if (bytes < PAGE_BYTES && at < part.length - 1) continue;
        const ids = new Set(page.map(({ id }) => id));
        const found = await connection.rows(`SELECT ${selected} FROM ${table.raw} FINAL
          WHERE ${this.ledger.condition(partition, page)} ORDER BY source_offset`);
        yield found.filter(([id]) => ids.has(id as string)).map((one) => table.resultOf(one));
        [page, bytes] = [[], 0];
      }
    }
  }

  async close(): Promise<void> {
    await this.opened?.close();
  }

  private get columnList(): string {
    return [...this.table.columns.keys()].map(quoteName).join(", ");
  }

  private async changes(): Promise<string[]> {
    const { table } = this;
    const anyRow = await this.explained(() => this.connection.column(`SELECT 1 FROM ${table.raw} LIMIT 1`));
    this.existing = { columns: await this.columnsOf(table.rawName), hasRows: anyRow.length > 0 };
    return columnChanges(table, this.existing.columns, this.existing.hasRows);
  }

  private async columnsOf(table: string): Promise<Column[]> {
    const query = `SELECT name, type, comment FROM system.columns WHERE database = currentDatabase() AND table = '${table}'`;
    const rows = await this.explained(() => this.connection.rows<[string, string, string]>(query));
    return rows.map(([name, type, comment]) => ({ name, type, comment }));
  }

  private async explained<T>(action: () => Promise<T>): Promise<T> {
    try {
      return await action();
    } catch (error) {
      const verb = error instanceof OutageError ? "reach" : "use";
      throw new FatalError(`cannot ${verb} ${describeLocation(this.location)}: ${messageOf(error)}`);
    }
  }
}

function isDrop(clause: string): boolean {
  return clause.startsWith("DROP ");
}
