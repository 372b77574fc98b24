import { createWriteStream, mkdirSync } from "node:fs";
import { rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Readable } from "node:stream";
import { text as readText } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { type ClickHouseClient, ClickHouseLogLevel, createClient, type DataFormat } from "@clickhouse/client";
import { FatalError, messageOf, OutageError, UsageError } from "../../core/errors.js";
import type { Json } from "../../core/json.js";
import type { Location } from "./location.js";
import { quoteText } from "./sql.js";

const REQUEST_TIMEOUT_MS = 60_000;

/** Errors that come from the server's load or its cluster, and pass. */
const PASSING =
  /^(TOO_MANY_(PARTS|SIMULTANEOUS_QUERIES)|MEMORY_LIMIT_EXCEEDED|NOT_ENOUGH_SPACE|CANNOT_SCHEDULE_TASK|TIMEOUT_EXCEEDED|SOCKET_TIMEOUT|NETWORK_ERROR|ABORTED|QUERY_WAS_CANCELLED|QUOTA_EXCEEDED|SERVER_OVERLOADED|TABLE_IS_READ_ONLY|KEEPER_EXCEPTION|NO_ZOOKEEPER|TOO_FEW_LIVE_REPLICAS|UNKNOWN_STATUS_OF_INSERT|ALL_CONNECTION_TRIES_FAILED|CANNOT_READ_ALL_DATA)$/;

/** Whatever a double would change is printed as text. */
const EXACT_JSON = `output_format_json_quote_64bit_integers = 1, output_format_json_quote_decimals = 1,
  output_format_json_quote_denormals = 1, output_format_decimal_trailing_zeros = 1, date_time_output_format = 'simple',
  output_format_json_named_tuples_as_objects = 1, output_format_json_escape_forward_slashes = 0, http_write_exception_in_output_format = 0`;

/** ClickHouse understood the statement and turned it down. */
export class StatementError extends Error {}

/** A ClickHouse server, or the same engine in this process. */
export class Connection {
  private constructor(
    private readonly client: ClickHouseClient,
    /** Of the embedded engine. */
    private readonly folder?: string,
  ) {}

  static async open(location: Location): Promise<Connection> {
    const log = { level: ClickHouseLogLevel.OFF };
    if ("folder" in location)
      return new Connection(createClient({ log, connection: await embed(location.folder) }), location.folder);
    const { url, username, password, database } = location.server;
    const given = Object.entries({ username, password, database }).filter(([, value]) => value !== undefined);
    const settings = { url, log, application: "rowcall", request_timeout: REQUEST_TIMEOUT_MS };
    return new Connection(createClient({ ...settings, ...Object.fromEntries(given) }));
  }

  async run(query: string): Promise<void> {
    await this.client.command({ query }).catch(rethrow);
  }

  /** The embedded engine takes its data from a file, as a statement's text would be copied several times on the main thread. */
  async insert(into: string, settings: string, blocks: Iterable<Buffer>): Promise<void> {
    const ending = `SETTINGS ${settings} FORMAT Native`;
    if (!this.folder) {
      const values = Readable.from(blocks, { objectMode: false });
      const { stream } = await this.client.exec({ query: `INSERT INTO ${into} ${ending}`, values }).catch(rethrow);
      return void (await readText(stream).catch(rethrow));
    }
    const path = join(this.folder, "rowcall-insert");
    try {
      await writeFile(path, blocks).catch(rethrow);
      await this.run(`INSERT INTO ${into} FROM INFILE ${quoteText(path)} ${ending}`);
    } finally {
      await rm(path, { force: true });
    }
  }

  /** The values of a query's only column, for values that need no escaping. */
  async column(query: string): Promise<string[]> {
    const lines = await readText(await this.stream(query, "TabSeparatedRaw")).catch(rethrow);
    // A query that fails midway has already answered 200, and ends in its error.
    if (lines.includes("DB::Exception")) throw new OutageError(lines.slice(lines.indexOf("DB::Exception")));
    return lines.split("\n").filter(Boolean);
  }

  /** Each row is a list of its values. */
  async rows<Row = Json[]>(query: string): Promise<Row[]> {
    const rows: Row[] = [];
    for await (const page of this.pages<Row>(query, 10_000)) rows.push(...page);
    return rows;
  }

  async *pages<Row = Json[]>(query: string, pageRows: number): AsyncGenerator<Row[]> {
    const stream = await this.stream(`${query} SETTINGS ${EXACT_JSON}`, "JSONCompactEachRow");
    let page: Row[] = [];
    try {
      for await (const some of lines(stream)) {
        // A query that fails midway has already answered 200, and ends in its error.
        if (some.some((line) => !line.startsWith("[")))
          throw new Error(`a query failed midway: ${/DB::Exception.*/.exec(some.join(" "))?.[0]}`);
        for (const line of some) page.push(JSON.parse(line));
        if (page.length < pageRows) continue;
        yield page;
        page = [];
      }
    } catch (error) {
      rethrow(error);
    }
    if (page.length > 0) yield page;
  }

  /** Writes a query's output to a file. The embedded engine does so itself, as it would hand it over in one piece. */
  async save(query: string, format: string, settings: string, path: string): Promise<void> {
    if (this.folder)
      return this.run(`INSERT INTO FUNCTION file(${quoteText(path)}, ${format}) SETTINGS ${settings} ${query}`);
    await pipeline(await this.stream(`${query} SETTINGS ${settings}`, format), createWriteStream(path)).catch(rethrow);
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

async function* lines(stream: Readable): AsyncGenerator<string[]> {
  let rest = "";
  for await (const chunk of stream.setEncoding("utf8")) {
    const parts = (chunk as string).split("\n");
    parts[0] = rest + parts[0];
    rest = parts.pop() ?? "";
    for (let start = 0; start < parts.length; start += 1000) yield parts.slice(start, start + 1000);
  }
  if (rest) yield [rest];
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
