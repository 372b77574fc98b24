import type { Socket } from "node:net";
import { buildConnector, type Dispatcher } from "undici";
import { onAbort } from "../core/abort.js";
import type { Clock } from "../core/clock.js";
import { messageOf } from "../core/errors.js";
import { ConnectionPool } from "./connection-pool.js";
import { tooLarge, unpackBody } from "./content.js";
import { cachedLookup } from "./dns-cache.js";
import { CallError, type HttpRequest, type HttpResponse } from "./exchange.js";

const CONNECT_TIMEOUT_MS = 10_000;
const NO_BODY = Buffer.alloc(0);

export interface TransportOptions {
  /** For a whole attempt, from connecting to the body's last byte. */
  timeoutMs: number;
  maxBodyBytes: number;
}

/** Kept-alive connections, as many as there are calls at once. */
export class Transport {
  private readonly pool: ConnectionPool;
  /** undici holds sessions weakly, so without this they last only until the next garbage collection. */
  protected latestTlsSession: Buffer | undefined;

  constructor(
    private readonly options: TransportOptions,
    private readonly clock: Clock,
  ) {
    const connector = buildConnector({ lookup: cachedLookup(clock), timeout: CONNECT_TIMEOUT_MS });
    const connect: buildConnector.connector = (target, callback) => {
      (connector(target, callback) as unknown as Socket).on("session", (session) => {
        this.latestTlsSession = session;
      });
    };
    this.pool = new ConnectionPool({ connect, headersTimeout: 0, bodyTimeout: 0 });
  }

  readonly send = (request: HttpRequest): Promise<HttpResponse> =>
    new Promise((resolve, reject) => {
      request.turn.cutOff.throwIfAborted();
      const { origin, path, method, headers, body } = request;
      const client = this.pool.take(origin);
      const onOver = (): void => this.pool.giveBack(origin, client);
      client.dispatch(
        { path, method, headers, body },
        new Attempt(request, this.options, this.clock, resolve, reject, onOver),
      );
    });

  close(): Promise<void> {
    return this.pool.close();
  }
}

/** Collects one response straight from undici's parser, with no stream and no abort signal of its own. */
class Attempt implements Dispatcher.DispatchHandler {
  private readonly startedAt: number;
  private readonly cancelTimer: () => void;
  private readonly forgetCutOff: () => void;
  private readonly chunks: Buffer[] = [];
  private bytes = 0;
  private controller: Dispatcher.DispatchController | undefined;
  private response: HttpResponse | undefined;
  private over = false;

  constructor(
    private readonly request: HttpRequest,
    private readonly options: TransportOptions,
    private readonly clock: Clock,
    private readonly resolve: (response: HttpResponse | Promise<HttpResponse>) => void,
    private readonly reject: (error: unknown) => void,
    private readonly onOver: () => void,
  ) {
    const { cutOff } = request.turn;
    request.tally.attempts++;
    this.startedAt = clock.now();
    this.forgetCutOff = onAbort(cutOff, () => this.fail(cutOff.reason));
    this.cancelTimer = clock.after(options.timeoutMs, () => {
      const missing = this.response ? "end of the answer" : this.controller ? "answer" : "connection";
      this.fail(new CallError("timeout", `no ${missing} within ${options.timeoutMs} ms`, this.details()));
    });
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.controller = controller;
    if (this.over) controller.abort(new Error("given up while connecting"));
  }

  onResponseStart(_: unknown, status: number, headers: HttpResponse["headers"], statusText = ""): void {
    if (status >= 200) this.response = { status, statusText, headers, body: NO_BODY };
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    const { maxBodyBytes } = this.options;
    const room = maxBodyBytes - this.bytes;
    this.bytes += chunk.length;
    if (chunk.length <= room) {
      this.chunks.push(chunk);
    } else if (this.response && this.response.status >= 300) {
      // An error's status decides what happens next, so its body is cut short instead.
      this.chunks.push(chunk.subarray(0, room));
      this.onResponseEnd();
      controller.abort(tooLarge(maxBodyBytes, this.response.status));
    } else {
      this.fail(tooLarge(maxBodyBytes, this.response?.status ?? 0));
    }
  }

  onResponseEnd(): void {
    const { response, chunks } = this;
    if (!response || !this.finish()) return;
    response.body = chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks);
    this.resolve(response.headers["content-encoding"] ? this.unpacked(response) : response);
  }

  onResponseError(_: unknown, error: Error): void {
    // undici refuses a request that it cannot write before it connects. That is the row's failure, not an outage.
    const malformed = error.name === "InvalidArgumentError";
    if (!this.finish()) return;
    if (malformed) this.reject(new CallError("response", `the request cannot be sent: ${error.message}`));
    else this.reject(new CallError("connection", messageOf(error), this.details()));
  }

  private async unpacked(response: HttpResponse): Promise<HttpResponse> {
    try {
      return { ...response, body: await unpackBody(response, this.options.maxBodyBytes) };
    } catch (error) {
      if (response.status < 300) throw error;
      return response;
    }
  }

  private details(): CallError["details"] {
    return { unsent: !this.controller, status: this.response?.status };
  }

  private fail(error: Error): void {
    if (!this.finish()) return;
    this.controller?.abort(error);
    this.reject(error);
  }

  private finish(): boolean {
    if (this.over) return false;
    this.over = true;
    this.cancelTimer();
    this.forgetCutOff();
    this.onOver();
    this.request.tally.latencyMs = this.clock.now() - this.startedAt;
    return true;
  }
}
