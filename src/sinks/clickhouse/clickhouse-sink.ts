import { FatalError, messageOf, OutageError, UsageError } from "../../core/errors.js";
import type { Result } from "../../core/result.js";
import type { LedgerQuestion, Sink } from "../sink.js";
import { Connection } from "./connection.js";
import { describeLocation, type Location } from "./location.js";
import { quoteName, type Table } from "./table.js";

/** Keeps a query well under the server's default limit of 256 KiB. */
const IDS_PER_QUERY = 4000;

interface Lines {
  text: string;
  bytes: number;
}

export class ClickHouseSink implements Sink<Lines> {
  readonly description: string;
  private opened: Connection | undefined;

  constructor(
    private readonly location: Location,
    readonly table: Table,
  ) {
    this.description = `${table.name} on ${describeLocation(location)}`;
  }

  get connection(): Connection {
    if (!this.opened) throw new Error("the sink is not open");
    return this.opened;
  }

  /** Connects and checks what is there, changing nothing. Says whether the view exists. */
  async connect(): Promise<boolean> {
    this.opened ??= await Connection.open(this.location);
    const { name, rawName } = this.table;
    const [raw] = await this.explained(() => this.describe(rawName, "concat(comment, '.')"));
    const [engine] = await this.explained(() => this.describe(name, "engine"));
    if (raw) this.table.checkComment(raw);
    if (engine && engine !== "View") {
      throw new UsageError(`the table ${name} exists, and was not made by rowcall. Give the sink another "table".`);
    }
    return raw !== undefined && engine !== undefined;
  }

  async open(): Promise<void> {
    const { table } = this;
    const run = (statement: string): Promise<void> => this.explained(() => this.connection.run(statement));
    const hadView = await this.connect();
    if (!hadView) await run(table.createTable);
    for (const name of table.missingFrom(await this.columnsOf(table.rawName))) await run(table.addColumn(name));
    const inView = await this.columnsOf(table.name);
    if ([...table.columns.keys()].some((name) => !inView.has(name))) await run(table.createView(hadView));
  }

  pack(results: Result[]): Lines {
    const text = results.map((result) => JSON.stringify(this.table.valuesOf(result))).join("\n");
    return { text, bytes: text.length };
  }

  store(packs: Lines[], token: string): Promise<void> {
    const { raw } = this.table;
    const columns = [...this.table.columns.keys()].map(quoteName).join(", ");
    const lines = packs.map(({ text }) => text);
    // Parallel parsing refuses large rows. Settings go in the statement because embedded ones would outlive it.
    const settings = `insert_deduplication_token = '${token}', async_insert = 0, input_format_parallel_parsing = 0,
      input_format_null_as_default = 1, precise_float_parsing = 1`;
    return this.connection.run(
      `INSERT INTO ${raw} (${columns}) SETTINGS ${settings} FORMAT JSONCompactEachRow\n${lines.join("\n")}`,
    );
  }

  async highestOffset(partition: number): Promise<number> {
    const query = `SELECT source_offset FROM ${this.table.raw} WHERE source_partition = ${partition}
      ORDER BY source_partition DESC, source_offset DESC LIMIT 1`;
    return Number((await this.connection.column(query))[0] ?? -1);
  }

  async storedIds({ partition, firstOffset, lastOffset, ids }: LedgerQuestion): Promise<Set<string>> {
    const conditions: string[] = [];
    if (this.table.identity === "position") {
      conditions.push(`source_partition = ${partition} AND source_offset BETWEEN ${firstOffset} AND ${lastOffset}`);
    } else {
      for (let start = 0; start < ids.length; start += IDS_PER_QUERY) {
        conditions.push(`request_id IN ('${ids.slice(start, start + IDS_PER_QUERY).join("','")}')`);
      }
    }
    const stored = new Set<string>();
    for (const condition of conditions) {
      for (const id of await this.connection.column(`SELECT request_id FROM ${this.table.raw} WHERE ${condition}`))
        stored.add(id);
    }
    return stored;
  }

  async close(): Promise<void> {
    await this.opened?.close();
  }

  private async columnsOf(table: string): Promise<Map<string, string>> {
    const query = `SELECT concat(name, ' ', type) FROM system.columns WHERE database = currentDatabase() AND table = '${table}'`;
    const lines = await this.explained(() => this.connection.column(query));
    return new Map(lines.map((line) => [line.slice(0, line.indexOf(" ")), line.slice(line.indexOf(" ") + 1)]));
  }

  private describe(name: string, column: string): Promise<string[]> {
    return this.connection.column(
      `SELECT ${column} FROM system.tables WHERE database = currentDatabase() AND name = '${name}'`,
    );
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
