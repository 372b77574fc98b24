import { createWriteStream } from "node:fs";
import { rm, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { Readable } from "node:stream";
import { text as readText } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { parseError } from "@clickhouse/client";
import { backoffMs } from "../../core/clock.js";
import { denied, FatalError, messageOf, OutageError } from "../../core/errors.js";
import type { Json } from "../../core/json.js";
import { Folder } from "./embedded/folder.js";
import type { Query } from "./embedded/protocol.js";
import { rethrow, TransientError } from "./errors.js";
import { describeLocation, type Location } from "./location.js";
import { ServerClient } from "./server/client.js";
import { Profile, versionProblem } from "./server/profile.js";
import {
  ALWAYS_KNOWN,
  assignments,
  consistencySettings,
  EXACT_JSON,
  MAX_STATEMENT_BYTES,
  PINNED,
  PINNED_FOR_INSERTS,
  parserLimits,
  type Settings,
} from "./server/settings.js";
import { quoteName, quoteText } from "./sql.js";

const ROW_INSERT_TRIES = 12;
/** How ClickHouse 24.8 ends a JSON answer that fails midway, for a user who may not turn that off. */
const ERROR_AS_ROW = /^\["Code: \d+\. DB::Exception: (?:[^"\\]|\\.)*"\]$/;

/** A ClickHouse server, or the same engine embedded in this process or in another rowcall process. */
export class Connection {
  /** Sent with every statement. Embedded ClickHouse has no profiles, and would keep the settings. */
  private settings: Settings = {};
  /** Known after `pinSettings`. */
  private profile: Profile | undefined;
  private consistency: Settings = {};

  /** Set for a server. */
  private client: ServerClient | undefined;
  /** Set for embedded ClickHouse. */
  private folder: Folder | undefined;

  private constructor(private readonly description: string) {}

  static async open(location: Location): Promise<Connection> {
    const connection = new Connection(describeLocation(location));
    if ("folder" in location) connection.folder = await Folder.join(location.folder, connection);
    else connection.client = new ServerClient(location.server);
    return connection;
  }

  /** Makes this process the only one that writes to the embedded folder, until `close`. Throws if another one is writing. */
  async hold(): Promise<void> {
    await this.folder?.hold(this);
  }

  /** Does `work`, which writes, unless another process is writing to the embedded folder. */
  unlessBusy(work: () => Promise<void>): Promise<void> {
    return this.folder ? this.folder.unlessBusy(this, work) : work();
  }

  /** Makes later statements independent of the user's settings profile. Throws if the server cannot do that, or forbids it. */
  async pinSettings(): Promise<void> {
    if (this.folder || this.profile) return;
    this.settings = ALWAYS_KNOWN;
    const lines = await this.column(Profile.QUERY).catch(async (error) => {
      if (error instanceof FatalError) throw error;
      // An old server refuses settings that it does not know.
      this.settings = {};
      const [version = ""] = await this.column("SELECT version()").catch(() => []);
      const problem = versionProblem(version, this.description);
      throw problem ? new FatalError(`${problem}. Upgrade the server.`) : error;
    });
    const profile = new Profile(lines);
    profile.require(PINNED, this.description);
    this.settings = profile.permitted({ ...PINNED, ...PINNED_FOR_INSERTS });
    this.profile = profile;
  }

  /** After `pinSettings`: set for a server that is older than any that rowcall is tested on. */
  get versionProblem(): string | undefined {
    return this.profile && versionProblem(this.profile.version, this.description);
  }

  /** Makes later reads of a table with this engine see every acknowledged insert, unless the user is read-only. */
  readConsistently(engine: string): void {
    this.consistency = consistencySettings(engine, this.profile?.valueOf("insert_quorum") ?? "0");
    Object.assign(this.settings, this.profile?.permitted(this.consistency));
  }

  /** After `readConsistently`: throws unless the user's profile lets rowcall store results. */
  checkWritable(): void {
    const { profile, description } = this;
    const readonly = profile?.valueOf("readonly") ?? "0";
    if (readonly !== "0")
      throw denied(
        new FatalError(
          `on ${description}, the user ${quoteName(profile?.user ?? "")} has readonly = ${readonly}, and this command writes. Use a user with readonly = 0.`,
        ),
      );
    const ofInsert = { insert_deduplication_token: "TOKEN", input_format_native_allow_types_conversion: 1 };
    profile?.require({ ...PINNED_FOR_INSERTS, ...ofInsert, ...EXACT_JSON, ...this.consistency }, description);
  }

  /** Whether a statement can run under all of these settings. */
  allows(settings: Settings): boolean {
    return Object.keys(this.profile?.refused(settings) ?? {}).length === 0;
  }

  /** A SETTINGS clause, without the settings that the server lacks or does not let this user set. */
  settingsClause(settings: Settings): string {
    const list = assignments(this.profile?.permitted(settings) ?? settings);
    return list && `SETTINGS ${list}`;
  }

  /** The statement must be safe to repeat. */
  async run(query: string): Promise<void> {
    if (this.client) return void (await readText(await this.stream(query, "CSV")).catch(rethrow));
    await this.hold();
    await this.embedded({ sql: query, format: "CSV" });
  }

  /** Adds a row to a small table. Under quorum settings, an insert is refused while another one is under way. */
  async insertRow(table: string, row: object, token = ""): Promise<void> {
    const settings = this.settingsClause({ async_insert: 0, ...(token && { insert_deduplication_token: token }) });
    for (let tries = 1; ; tries++) {
      try {
        return await this.run(`INSERT INTO ${table} ${settings} FORMAT JSONEachRow\n${JSON.stringify(row)}`);
      } catch (error) {
        if (!(error instanceof TransientError) || tries === ROW_INSERT_TRIES) throw error;
      }
      await sleep(backoffMs(tries, 50, 2000));
    }
  }

  /** Embedded ClickHouse reads the data from a file, which avoids several copies on the main thread. */
  async insert(table: string, columns: string, token: string, blocks: Iterable<Buffer>): Promise<void> {
    // Settings go in the statement because embedded ones would outlive it.
    const settings = {
      insert_deduplication_token: token,
      async_insert: 0,
      input_format_native_allow_types_conversion: 1,
    };
    const [into, ending] = [`INSERT INTO ${table}`, `${this.settingsClause(settings)} FORMAT Native`];
    if (this.client) {
      // The columns go in the body, because proxies refuse a long URL.
      const rest = `(${columns}) ${ending}\n`;
      function* body(): Generator<Buffer> {
        yield Buffer.from(rest);
        yield* blocks;
      }
      const stream = await this.client.send(into, this.settingsFor(into + rest), { body: body() });
      return void (await readText(stream).catch(rethrow));
    }
    await this.hold();
    const path = join(this.folder?.path ?? "", "rowcall-insert");
    try {
      await writeFile(path, blocks).catch(rethrow);
      await this.run(`${into} (${columns}) FROM INFILE ${quoteText(path)} ${ending}`);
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

  /** For a query with exactly one row, such as an aggregate. An empty response counts as an outage. */
  async onlyRow<Row = Json[]>(query: string): Promise<Row> {
    const [row] = await this.rows<Row>(query);
    if (row === undefined) throw new OutageError("an answer that must have one row has none");
    return row;
  }

  async rows<Row = Json[]>(query: string): Promise<Row[]> {
    const rows: Row[] = [];
    for await (const page of this.pages<Row>(query, 10_000)) rows.push(...page);
    return rows;
  }

  async *pages<Row = Json[]>(query: string, pageRows: number): AsyncGenerator<Row[]> {
    const stream = await this.stream(`${query} ${this.settingsClause(EXACT_JSON)}`, "JSONCompactEachRow");
    const mayEndInRow = !this.allows({ http_write_exception_in_output_format: 0 });
    let page: Row[] = [];
    try {
      for await (const some of lines(stream)) {
        // A query that fails midway has already answered 200, and ends in its error.
        if (some.some((line) => !line.startsWith("[") || (mayEndInRow && ERROR_AS_ROW.test(line))))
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

  /** Writes a query's output to a file. Embedded ClickHouse writes it directly, because it cannot stream. */
  async save(query: string, format: string, settings: Settings, path: string): Promise<void> {
    if (this.folder) {
      // The query is repeated if the process that ran it has ended midway.
      const into = `file(${quoteText(resolve(path))}, ${format}) ${this.settingsClause({ ...settings, engine_file_truncate_on_insert: 1 })}`;
      return void (await this.embedded({ sql: `INSERT INTO FUNCTION ${into} ${query}`, format: "CSV" }));
    }
    await pipeline(
      await this.stream(`${query} ${this.settingsClause(settings)}`, format),
      createWriteStream(path),
    ).catch(rethrow);
  }

  async stream(query: string, format: string): Promise<Readable> {
    const { client } = this;
    if (!client) return this.embedded({ sql: query, format });
    return client.send(query, { ...this.settingsFor(query), default_format: format }, { isRepeatable: true });
  }

  /** Runs a user's own statement: once, and under the user's own settings. It may name another format. */
  async streamAsIs(query: string, format: string): Promise<Readable> {
    if (!this.client) return this.embedded({ sql: query, format, isUsers: true });
    return this.client.send(query, { default_format: format }, {});
  }

  async close(): Promise<void> {
    await this.client?.close();
    await this.folder?.leave(this);
  }

  /** Also raises those of the parser's limits that the statement might pass. */
  private settingsFor(statement: string): Settings {
    // For an ALTER, the limits also apply to the whole definition of the table.
    const bytes = statement.startsWith("ALTER") ? MAX_STATEMENT_BYTES : Buffer.byteLength(statement);
    return { ...this.settings, ...this.profile?.raised(parserLimits(bytes)) };
  }

  private async embedded(query: Query): Promise<Readable> {
    const output = await this.folder?.query(this, query).catch((error) => {
      if (error instanceof FatalError) throw error;
      return rethrow(parseError(messageOf(error)));
    });
    return Readable.from(output ?? [], { objectMode: false });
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
