import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import type { Session } from "chdb";
import { FatalError, messageOf, UsageError } from "../../../core/errors.js";
import { EMBEDDED_LIMITS } from "../server/settings.js";
import { Host } from "./host.js";
import type { Holder, Query } from "./protocol.js";
import { listenFor } from "./socket.js";

type Chdb = typeof import("chdb");

/** The folder that this process has open. chdb allows one. */
let openFolder: string | undefined;

/** Embedded ClickHouse, open in this process, and the socket on which other processes reach it. */
export class Engine {
  private readonly sessions = new Map<object, Session>();
  private readonly running = new Set<Promise<unknown>>();

  private constructor(
    private readonly chdb: Chdb,
    private readonly folder: string,
    /** Keeps the folder open while other sessions come and go. */
    private readonly anchor: Session,
    private readonly host: Host,
    private readonly stopListening: () => void,
  ) {}

  /**
   * Undefined if another process has just taken the folder. The socket is made before the folder is opened and removed
   * after it is closed, so that processes seldom meet at ClickHouse's own lock, which prints to stderr when it is taken.
   */
  static async open(folder: string, greet: (wantsFolder: boolean) => Holder): Promise<Engine | undefined> {
    const chdb = await loadChdb();
    const host = new Host(() => openSession(chdb, folder), greet);
    const stopListening = await listenFor(folder, host.server);
    if (!stopListening) return undefined;
    try {
      if (openFolder) throw new Error(`this process has ${openFolder} open, and can open only one folder at a time`);
      const anchor = new chdb.Session(folder);
      openFolder = folder;
      return new Engine(chdb, folder, anchor, host, stopListening);
    } catch (error) {
      stopListening();
      if (openFolder) throw new FatalError(`cannot open ${folder}: ${messageOf(error)}`);
      throw new FatalError(
        `cannot open ${folder}. Embedded ClickHouse serves one process at a time: is another user or machine using it?`,
      );
    }
  }

  /** Each user has a session, so that one's long query does not hold up another's. */
  async query(user: object, { sql, format }: Query): Promise<Buffer[]> {
    const session = this.sessions.get(user) ?? openSession(this.chdb, this.folder);
    this.sessions.set(user, session);
    const result = session.queryAsync(sql, { format });
    this.running.add(result);
    const bytes = (await result.finally(() => this.running.delete(result))).bytes();
    return [Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)];
  }

  forget(user: object): void {
    this.sessions.get(user)?.close();
    this.sessions.delete(user);
  }

  /** Lets this process's own queries finish first. */
  async close(): Promise<void> {
    await Promise.allSettled(this.running);
    await this.host.stop();
    for (const session of [...this.sessions.values(), this.anchor]) session.close();
    await this.chdb.drainPending();
    openFolder = undefined;
    this.stopListening();
  }
}

function openSession(chdb: Chdb, folder: string): Session {
  const session = new chdb.Session(folder);
  session.query(`SET ${EMBEDDED_LIMITS}`);
  return session;
}

/** The other process that has ClickHouse's lock on the folder, as far as the system shows it. Only Linux does. */
export function lockingProcess(folder: string): number | undefined {
  const status = join(folder, "status");
  try {
    // A killed process leaves this file behind, and its number may have gone to another process.
    const pid = Number(/^PID: (\d+)/.exec(readFileSync(status, "utf8"))?.[1]);
    const files = `/proc/${pid}/fd`;
    return pid !== process.pid && readdirSync(files).some((fd) => targetOf(join(files, fd)) === status)
      ? pid
      : undefined;
  } catch {
    return undefined;
  }
}

function targetOf(link: string): string | undefined {
  try {
    return readlinkSync(link);
  } catch {
    return undefined;
  }
}

function loadChdb(): Promise<Chdb> {
  return import("chdb").catch((error) => {
    const advice = 'Run "npm install chdb@3.4.0", or give the sink the url of a server';
    throw new UsageError(`embedded ClickHouse is not installed. ${advice}. (${messageOf(error).split("\n")[0]})`);
  });
}
