import { setTimeout as sleep } from "node:timers/promises";
import { unlessAborted } from "../../core/abort.js";
import { OutageError } from "../../core/errors.js";
import { Connection } from "./connection.js";
import type { Credential, Credentials } from "./credentials.js";
import { LoginRefused, NoAnswer } from "./errors.js";
import { type BrokerRequest, encode, Versions } from "./protocol.js";
import { logIn } from "./sasl.js";

const LOGIN_TIMEOUT_MS = 5000;
/** The share of a session's lifetime after which it is renewed. By then a token has been replaced, at 75% of its own. */
const RENEW_AT = 0.85;
/** A broker refuses a second login on one connection within a second. */
const MIN_LOGIN_GAP_MS = 1100;
const MAX_THROTTLE_MS = 60_000;

/** A connection that has agreed on versions, and has logged in. */
interface Session {
  connection: Connection;
  versions: Versions;
  loggedInAt: number;
  renewAt: number;
  throttledUntil: number;
}

/** The connections to one broker. Requests are answered in order, but fetches have their own connection. */
export class BrokerLink {
  private readonly main: Channel;
  private readonly fetches: Channel;
  private readonly closed = new AbortController();

  constructor(address: string, credentials: Credentials, clientId: string) {
    this.main = new Channel(address, credentials, clientId, this.closed.signal);
    this.fetches = new Channel(address, credentials, clientId, this.closed.signal);
  }

  versions(): Promise<Versions> {
    return this.main.versions();
  }

  /** Sends the request in the newest version that the broker and rowcall both speak. */
  async send<T>(request: BrokerRequest<T>): Promise<T> {
    try {
      return await (request.api === "Fetch" ? this.fetches : this.main).send(request);
    } catch (error) {
      // A fetch has a long deadline, and its partitions may have a new leader sooner.
      if (error instanceof NoAnswer) this.fetches.drop(error);
      throw error;
    }
  }

  close(): void {
    this.closed.abort(new OutageError("the connection was closed"));
  }
}

/** Keeps one session open. It connects again after a failure, and logs in again before the login expires (KIP-368). */
class Channel {
  private session: Session | undefined;
  /** No request may be sent during a login. */
  private preparing: Promise<Session> | undefined;
  private newest: Connection | undefined;

  constructor(
    private readonly address: string,
    private readonly credentials: Credentials,
    private readonly clientId: string,
    private readonly closed: AbortSignal,
  ) {
    closed.addEventListener("abort", () => this.drop(closed.reason));
  }

  drop(reason: Error): void {
    this.newest?.close(reason);
  }

  async versions(): Promise<Versions> {
    return (await this.ready()).versions;
  }

  async send<T>(request: BrokerRequest<T>): Promise<T> {
    const session = await this.ready();
    const { apiKey, version, body, read } = await encode(
      request,
      session.versions.agree(request.api, request.versions),
    );
    // A broker reads nothing from a client that is over its quota, so that wait is no part of the deadline.
    await this.until(session.throttledUntil);
    if (this.preparing || this.session !== session) return this.send(request);
    return read(await session.connection.request(apiKey, version, body, request.timeoutMs), (ms) => {
      session.throttledUntil = performance.now() + Math.min(ms, MAX_THROTTLE_MS);
    });
  }

  private ready(): Session | Promise<Session> {
    const { session } = this;
    if (!this.preparing && session && !session.connection.failure && performance.now() < session.renewAt)
      return session;
    this.preparing ??= this.prepare().finally(() => {
      this.preparing = undefined;
    });
    return this.preparing;
  }

  private async prepare(): Promise<Session> {
    const { session, credentials, address } = this;
    this.closed.throwIfAborted();
    if (session && (await this.renewed(session))) return session;
    for (let mayRetry = true; ; mayRetry = false) {
      const credential = await unlessAborted(credentials.current(), this.closed);
      try {
        this.session = await this.open(credential);
        credentials.accepted(address);
        return this.session;
      } catch (error) {
        this.drop(error as Error);
        if (!(error instanceof LoginRefused && credential)) throw error;
        if (!(mayRetry && credentials.hasOther(credential))) throw credentials.refusal(address, error.message);
      }
    }
  }

  /** False if a new connection is needed. A broker also refuses a renewal under another user name. */
  private async renewed(session: Session): Promise<boolean> {
    const { connection } = session;
    await connection.idle;
    if (connection.failure) return false;
    await this.until(Math.max(session.loggedInAt + MIN_LOGIN_GAP_MS, session.throttledUntil));
    const credential = await unlessAborted(this.credentials.current(), this.closed);
    try {
      await this.logIn(session, credential);
      return true;
    } catch (error) {
      connection.close(error as Error);
      return false;
    }
  }

  private async open(credential: Credential | undefined): Promise<Session> {
    this.closed.throwIfAborted();
    const connection = new Connection(this.address, this.credentials.tls?.(), this.clientId);
    this.newest = connection;
    // Every broker answers version 0, even one that has dropped it.
    const asked = { api: "ApiVersions", request: {}, timeoutMs: LOGIN_TIMEOUT_MS };
    const { apiVersions } = await exchange<{ apiVersions: Versions["offered"] }>(connection, asked, 0);
    const versions = new Versions(this.address, apiVersions);
    const session = { connection, versions, loggedInAt: 0, renewAt: Number.POSITIVE_INFINITY, throttledUntil: 0 };
    await this.logIn(session, credential);
    return session;
  }

  private async logIn(session: Session, credential: Credential | undefined): Promise<void> {
    if (!credential) return;
    const { connection, versions } = session;
    const startedAt = performance.now();
    const lifetimeMs = await logIn(credential, (api, request) =>
      exchange(connection, { api, request, keepErrors: true, timeoutMs: LOGIN_TIMEOUT_MS }, versions.agree(api)),
    );
    session.loggedInAt = performance.now();
    session.renewAt = lifetimeMs > 0 ? startedAt + lifetimeMs * RENEW_AT : Number.POSITIVE_INFINITY;
  }

  private async until(time: number): Promise<void> {
    const waitMs = time - performance.now();
    if (waitMs > 0) await sleep(waitMs, undefined, { signal: this.closed }).catch(() => this.closed.throwIfAborted());
  }
}

async function exchange<T>(connection: Connection, request: BrokerRequest<T>, version: number): Promise<T> {
  const { apiKey, body, read } = await encode(request, version);
  return read(await connection.request(apiKey, version, body, request.timeoutMs));
}
