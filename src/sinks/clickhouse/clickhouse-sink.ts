import { spellDuration } from "../../config/values.js";
import { counted } from "../../core/counts.js";
import { FatalError, messageOf, OutageError, UsageError } from "../../core/errors.js";
import type { Log } from "../../core/runtime.js";
import type { Result } from "../../rows/result.js";
import { ResultSchema } from "../../rows/result-schema.js";
import { recordOf } from "../../types/type.js";
import {
  type Ledger,
  PAGE_BYTES,
  type ParquetGiver,
  type ParquetPage,
  type Queryable,
  type ResultReader,
  type RowRef,
  type Sink,
  type WantedRequests,
} from "../sink.js";
import type { SinkRun } from "../spec.js";
import type { StoredVersions } from "../stored-versions.js";
import { Connection } from "./connection.js";
import { deleteOldParts } from "./embedded/old-parts.js";
import { wayOutOf } from "./errors.js";
import { createItemsView, ITEM_NUMBER, itemsViewName } from "./items-view.js";
import { inParts, LedgerQueries } from "./ledger-queries.js";
import { describeLocation, type Location } from "./location.js";
import { type Column, columnChanges, isSameType, staleColumns, storedFields } from "./migration.js";
import { NativeFormat, type NativePack } from "./native.js";
import { parquetPages } from "./parquet-pages.js";
import { type Expiry, expiryOf, retentionChanges } from "./retention.js";
import { checkGrants, checkInsertGrant, type Grants, ON_ENGINE, privilegeOf } from "./server/grants.js";
import { quoteName, quoteText } from "./sql.js";
import { FORMAT, GENERATION_COLUMN, NOT_IN_VIEW, RECENT_INDEX, type Table, VERSION } from "./table.js";

/** The ALTER TABLE clauses that migrate a table of format 1. Each is a statement of its own. */
const formatChanges = (table: Table): string[] => [
  `MODIFY COLUMN _version UInt64 MATERIALIZED ${VERSION}`,
  `ADD INDEX IF NOT EXISTS ${RECENT_INDEX}`,
  `MODIFY COMMENT ${table.comment}`,
];

export class ClickHouseSink implements Sink<NativePack>, Ledger, ResultReader, ParquetGiver, Queryable {
  readonly description: string;
  readonly readsMayLag: boolean;
  generation: string | undefined;
  private expiry: Expiry = { hasTtl: false };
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
    protected readonly run?: SinkRun & { pipeline: string },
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

  get expiresResults(): boolean {
    return this.expiry.hasTtl;
  }

  get retentionMs(): number | undefined {
    return this.run?.retentionMs;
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
    if (raw) await this.changes();
    this.expiry = expiryOf(
      raw?.[3] ?? "",
      this.existing.columns.find(({ name }) => name === "fetched_at")?.comment ?? "",
    );
    this.generation = this.existing.columns.find((column) => column.name === GENERATION_COLUMN)?.comment || raw?.[4];
    return !!raw && !!view;
  }

  async verify(): Promise<void> {
    const { connection, table, location } = this;
    if (connection.versionProblem) throw new FatalError(`${connection.versionProblem}. Upgrade the server.`);
    connection.checkWritable();
    const isNew = this.format === undefined;
    // A new table has the columns of a result, and gets the others afterwards.
    const changes = isNew ? columnChanges(table, [], false) : await this.changes();
    const retention = await this.retentionChanges();
    await this.warnOfDeletion(retention, "a run will delete");
    if ("folder" in location) return;

    const clauses = [...changes, ...retention, ...((this.format ?? FORMAT) < FORMAT ? formatChanges(table) : [])];
    const onTable = ["SELECT", "INSERT", ...(isNew ? ["CREATE TABLE"] : []), ...clauses.map(privilegeOf)];
    const needed: Grants = new Map([[table.rawName, onTable]]);
    if (isNew) needed.set("ReplacingMergeTree", [ON_ENGINE]);
    const inView = await this.columnsOf(table.name);
    const wanted = [...table.columns].map(([name, type]) => ({ name, type }));
    if (inView.length === 0) needed.set(table.name, ["CREATE VIEW"]);
    else if (!this.isShown(wanted, inView)) needed.set(table.name, ["CREATE VIEW", "DROP VIEW"]);
    if (createItemsView(table)) {
      needed.set(table.name, ["SELECT", ...(needed.get(table.name) ?? [])]);
      needed.set(itemsViewName(table), ["CREATE VIEW", "DROP VIEW"]);
    }
    for (const [name, privileges] of (await this.run?.otherGrants?.(this)) ?? [])
      needed.set(name, [...(needed.get(name) ?? []), ...privileges]);
    await this.explained(() => checkGrants(connection, needed, describeLocation(location)));
  }

  async open(): Promise<void> {
    this.opened ??= await Connection.open(this.location);
    await this.connection.hold();
    const { table } = this;
    const run = (statement: string): Promise<void> => this.explained(() => this.connection.run(statement));
    const hadView = await this.connect();
    const { versionProblem } = this.connection;
    if (versionProblem) this.log("warn", `${versionProblem}. This run goes on, but is untested on that version.`);
    this.connection.checkWritable();
    if ("server" in this.location)
      await checkInsertGrant(this.connection, table.rawName, describeLocation(this.location));
    if (this.format === undefined) {
      await run(table.createTable);
      // A managed server gives the table an engine of its own.
      await this.connect();
    }
    if ("folder" in this.location) await deleteOldParts(this.connection, table);
    const changes = await this.changes();
    const retention = await this.retentionChanges();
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
      for (const clause of formatChanges(table)) await run(`ALTER TABLE ${table.raw} ${clause}`);
      this.format = FORMAT;
    }
    const [inTable, inView] = await Promise.all([this.columnsOf(table.rawName), this.columnsOf(table.name)]);
    if (!this.isShown(inTable, inView)) await run(table.createView(hadView));
    this.existing.columns = inTable;
    await this.explained(() => this.applyRetention(retention));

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
    return this.connection.insert(this.table.raw, this.columnList, token, this.native.blocks(packs));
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
    // Ids are spread over the whole table, so they are picked out before FINAL merges. That is safe for the sorting key.
    const filter = table.identity === "id" ? "PREWHERE" : "WHERE";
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
          ${filter} ${this.ledger.condition(partition, page)} ORDER BY source_offset`);
        yield found.filter(([id]) => ids.has(id as string)).map((one) => table.resultOf(one));
        [page, bytes] = [[], 0];
      }
    }
  }

  readParquet(partition: number, rows: RowRef[]): AsyncGenerator<ParquetPage> {
    return parquetPages(this, partition, rows);
  }

  async close(): Promise<void> {
    await this.opened?.close();
  }

  /** The pipelines whose results the table holds. An embedded table has only one. */
  protected async writers(_pipeline: string): Promise<string[]> {
    return [];
  }

  private async retentionChanges(): Promise<string[]> {
    if (!this.run) return [];
    const { pipeline, retentionMs } = this.run;
    const writers = async (): Promise<string[]> =>
      this.existing.hasRows ? this.explained(() => this.writers(pipeline)) : [];
    return retentionChanges(this.table, this.expiry, { pipeline, seconds: retentionMs && retentionMs / 1000 }, writers);
  }

  private async applyRetention(clauses: string[]): Promise<void> {
    const { connection, table, run } = this;
    const isEmbedded = "folder" in this.location;
    if (clauses.length > 0) {
      await this.warnOfDeletion(clauses, "deleting");
      // A server rewrites the table in the background. Embedded ClickHouse may not be open for long enough.
      const waits = connection.settingsClause({ alter_sync: isEmbedded ? 1 : 0 });
      const failure = await connection
        .run(`ALTER TABLE ${table.raw} ${clauses.join(", ")} ${waits}`)
        .catch((error) => error);
      await this.connect();
      // Another worker may have removed the TTL first.
      if (failure && (await this.retentionChanges()).length > 0) throw failure;
      const retention = run?.retentionMs ? spellDuration(run.retentionMs) : "none";
      this.log("info", "retention changed", { table: table.rawName, retention });
    } else if (isEmbedded && run?.retentionMs && (await this.olderThan(1.1 * run.retentionMs)) > 0) {
      // The margin spares a worker that restarts often from rewriting the table each time.
      await connection.run(`ALTER TABLE ${table.raw} MATERIALIZE TTL SETTINGS mutations_sync = 1`);
    }
  }

  private async warnOfDeletion(clauses: string[], verb: string): Promise<void> {
    const { retentionMs } = this.run ?? {};
    const count = clauses.length > 0 && retentionMs ? await this.olderThan(retentionMs) : 0;
    if (!count || !retentionMs) return;
    const results = `${counted(count, "result")} of ${this.table.name}`;
    this.log("warn", `"retention" is now ${spellDuration(retentionMs)}: ${verb} ${results} for good`);
  }

  private async olderThan(ms: number): Promise<number> {
    if (!this.existing.hasRows) return 0;
    const query = `SELECT count() FROM ${this.table.raw} WHERE fetched_at < now() - ${Math.ceil(ms / 1000)}`;
    return Number((await this.connection.onlyRow(query))[0]);
  }

  /** Whether the view has each of these columns that it should have. */
  private isShown(columns: Pick<Column, "name" | "type">[], inView: Column[]): boolean {
    const shown = new Map(inView.map(({ name, type }) => [name, type]));
    return columns.every(
      ({ name, type }) =>
        NOT_IN_VIEW.includes(name) || !this.table.columns.has(name) || isSameType(shown.get(name), type),
    );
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
      if (error instanceof FatalError) throw error;
      const verb = error instanceof OutageError ? "reach" : "use";
      const message = `cannot ${verb} ${describeLocation(this.location)}: ${messageOf(error)}${wayOutOf(error)}`;
      throw new FatalError(message, { cause: error });
    }
  }
}

function isDrop(clause: string): boolean {
  return clause.startsWith("DROP ");
}
