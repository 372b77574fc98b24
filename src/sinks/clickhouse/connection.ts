import { mkdirSync } from "node:fs";
import type { Readable } from "node:stream";
import { text as readText } from "node:stream/consumers";
import { type ClickHouseClient, ClickHouseLogLevel, createClient, type DataFormat } from "@clickhouse/client";
import { FatalError, messageOf, OutageError, UsageError } from "../../core/errors.js";
import type { Location } from "./location.js";

const REQUEST_TIMEOUT_MS = 60_000;

/** Errors that come from the server's load or its cluster, and pass. */
const PASSING =
  /^(TOO_MANY_(PARTS|SIMULTANEOUS_QUERIES)|MEMORY_LIMIT_EXCEEDED|NOT_ENOUGH_SPACE|CANNOT_SCHEDULE_TASK|TIMEOUT_EXCEEDED|SOCKET_TIMEOUT|NETWORK_ERROR|ABORTED|QUERY_WAS_CANCELLED|QUOTA_EXCEEDED|SERVER_OVERLOADED|TABLE_IS_READ_ONLY|KEEPER_EXCEPTION|NO_ZOOKEEPER|TOO_FEW_LIVE_REPLICAS|UNKNOWN_STATUS_OF_INSERT|ALL_CONNECTION_TRIES_FAILED|CANNOT_READ_ALL_DATA)$/;

/** ClickHouse understood the statement and turned it down. */
export class StatementError extends Error {}

/** A ClickHouse server, or the same engine in this process. */
export class Connection {
  private constructor(private readonly client: ClickHouseClient) {}

  static async open(location: Location): Promise<Connection> {
    const log = { level: ClickHouseLogLevel.OFF };
    if ("folder" in location) return new Connection(createClient({ log, connection: await embed(location.folder) }));
    const { url, username, password, database } = location.server;
    const given = Object.entries({ username, password, database }).filter(([, value]) => value !== undefined);
    const settings = { url, log, application: "rowcall", request_timeout: REQUEST_TIMEOUT_MS };
    return new Connection(createClient({ ...settings, ...Object.fromEntries(given) }));
  }

  async run(query: string): Promise<void> {
    await this.client.command({ query }).catch(rethrow);
  }

  /** The values of a query's only column, for values that need no escaping. */
  async column(query: string): Promise<string[]> {
    const lines = await readText(await this.stream(query, "TabSeparatedRaw")).catch(rethrow);
    // A query that fails midway has already answered 200, and ends in its error.
    if (lines.includes("DB::Exception")) throw new OutageError(lines.slice(lines.indexOf("DB::Exception")));
    return lines.split("\n").filter(Boolean);
  }

  /** In `format`, unless the query names another. */
  async stream(query: string, format: string): Promise<Readable> {
    const clickhouse_settings = { default_format: format as DataFormat };
    return (await this.client.exec({ query, clickhouse_settings }).catch(rethrow)).stream;
  }

  close(): Promise<void> {
    return this.client.close();
  }
}

function rethrow(error: unknown): never {
  const { type, code } = error as { type?: string; code?: string };
  const message = messageOf(error).trim().slice(0, 1000);
  const fromClickHouse = /^\d+$/.test(code ?? "") || /Code: \d+\. DB::Exception/.test(message);
  if (!fromClickHouse || PASSING.test(type ?? "")) throw new OutageError(message);
  throw new StatementError(type ? `${message} (${type})` : message);
}

type Embedded = NonNullable<Parameters<typeof createClient>[0]>["connection"];

async function embed(path: string): Promise<Embedded> {
  const chdb = await import("chdb/connection").catch((error) => {
    const advice = 'Run "npm install chdb@3.4.0", or give the sink the url of a server';
    throw new UsageError(`embedded ClickHouse is not installed. ${advice}. (${messageOf(error).split("\n")[0]})`);
  });
  try {
    mkdirSync(path, { recursive: true });
  } catch (error) {
    throw new UsageError(`cannot make the data folder: ${messageOf(error)}. ROWCALL_DATA_DIR chooses another.`);
  }
  try {
    return chdb.createChdbConnection({ path }) as Embedded;
  } catch {
    throw new FatalError(
      `cannot open ${path}. Embedded ClickHouse serves one process at a time: is another rowcall using it?`,
    );
  }
}
