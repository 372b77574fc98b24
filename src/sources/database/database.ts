import { waitFor } from "../../core/abort.js";
import { systemClock } from "../../core/clock.js";
import { FatalError, messageOf, OutageError } from "../../core/errors.js";
import { Logins } from "../../core/logins.js";
import type { Log } from "../../core/runtime.js";
import { Queue } from "../../streams/queue.js";
import { BATCH_BYTES, BATCH_ROWS } from "../source.js";
import { type Address, describeAddress } from "./address.js";
import { Connector } from "./connection/connector.js";
import type { Cell, DbConnection, Dialect, Query } from "./dialect.js";
import { mysql } from "./dialects/mysql.js";
import { oracle } from "./dialects/oracle.js";
import { postgresql } from "./dialects/postgresql.js";
import { sqlserver } from "./dialects/sqlserver.js";

export const DIALECTS = { postgresql, mysql, sqlserver, oracle };

/** The database took the login, and refused a query. */
export class QueryError extends FatalError {}

/** A connection pool that runs queries. Throws an OutageError while the server is down. */
export class Database {
  readonly description: string;
  readonly dialect: Dialect;
  private readonly idle: DbConnection[] = [];
  private readonly logins: Logins<Partial<Address>>;
  private readonly connector: Connector;

  constructor(
    private readonly address: Address,
    allRows: boolean,
    log: Log,
  ) {
    this.description = describeAddress(address);
    this.dialect = DIALECTS[address.dialect];
    this.connector = new Connector(this.dialect, allRows, log);
    for (const warning of address.warnings) log("warn", warning);
    const refusals = {
      isRefusal: (error: unknown) => error instanceof FatalError,
      outage: (message: string) => new OutageError(message),
    };
    this.logins = new Logins(address.login ?? (() => address), refusals, systemClock);
  }

  /** Streams rows, pausing the connection while a batch waits. Never ends early without an error. */
  async *batches(query: Query, signal: AbortSignal, batchRows = BATCH_ROWS): AsyncGenerator<Cell[][]> {
    const connection = this.idle.pop() ?? (await this.connect());
    const full = new Queue<Cell[][]>();
    let [rows, bytes]: [Cell[][], number] = [[], 0];
    let outcome: { error: unknown } | undefined;
    let wake = (): void => {};
    const flow = connection.start(query, {
      row(cells) {
        for (const cell of cells) bytes += (cell as string | null)?.length ?? 0;
        if (rows.push(cells) < batchRows && bytes < BATCH_BYTES) return;
        full.push(rows);
        [rows, bytes] = [[], 0];
        flow.pause();
        wake();
      },
      end(error) {
        outcome ??= { error };
        wake();
      },
    });
    try {
      for (;;) {
        const batch = full.shift();
        if (full.size === 0) flow.resume();
        if (batch) yield batch;
        else if (outcome) break;
        else if (full.size === 0)
          await waitFor(signal, (resolve) => {
            wake = resolve;
            return undefined;
          });
      }
      if (outcome.error) this.rethrow(outcome.error);
    } finally {
      if (outcome && !outcome.error && full.size === 0) this.idle.push(connection);
      else connection.close();
      // The idle connections are probably broken too.
      if (outcome?.error) this.close();
    }
    if (rows.length > 0) yield rows;
  }

  async rows(query: Query, signal: AbortSignal): Promise<Cell[][]> {
    const rows: Cell[][] = [];
    for await (const batch of this.batches(query, signal)) rows.push(...batch);
    return rows;
  }

  close(): void {
    for (const connection of this.idle.splice(0)) connection.close();
  }

  private connect(): Promise<DbConnection> {
    return this.logins.attempt((login) => this.connector.connect({ ...this.address, ...login }));
  }

  private rethrow(error: unknown): never {
    if (error instanceof FatalError || error instanceof OutageError) throw error;
    if (this.dialect.isTransient(error)) throw new OutageError(messageOf(error));
    throw new QueryError(`cannot use ${this.description}: ${messageOf(error)}`, { cause: error });
  }
}
