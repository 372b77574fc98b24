import { connect, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { serverName, type TlsOptions } from "../../config/tls.js";
import { codeOf, messageOf, OutageError } from "../../core/errors.js";
import { ConnectionDropped, NoAnswer, OTHER_SECURITY } from "./errors.js";
import { integers } from "./wire-writer.js";

/** A server of another protocol begins with bytes that read as a huge size: "HTTP" is 1.2 GB, and a TLS alert 352 MB. */
const MAX_FIRST_ANSWER_BYTES = 1 << 20;
const CERTIFICATE_REFUSED = /_ALERT_(\w*CERTIFICATE\w*|UNKNOWN_CA)$/;

interface Pending {
  id: number;
  resolve(payload: Buffer): void;
  reject(error: Error): void;
}

/** host:port, with an IPv6 address in brackets. */
export function addressOf({ host, port }: { host: string; port: number }): string {
  return host.includes(":") && !host.startsWith("[") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** One socket to a broker, which answers requests in order. Any failure ends it, and fails the requests under way. */
export class Connection {
  /** Why the connection has ended, once it has. */
  failure: Error | undefined;
  /** Resolves when every request so far has ended. */
  idle: Promise<unknown> = Promise.resolve();
  private readonly socket: Socket;
  private readonly clientId: Buffer;
  private readonly pending: Pending[] = [];
  private lastId = 0;
  private hasAnswered = false;
  private chunks: Buffer[] = [];
  private buffered = 0;
  private needed = 4;

  constructor(
    readonly address: string,
    tls: TlsOptions | undefined,
    clientId: string,
  ) {
    const colon = address.lastIndexOf(":");
    const [host, port] = [address.slice(0, colon).replace(/^\[|\]$/g, ""), Number(address.slice(colon + 1))];
    this.clientId = Buffer.from(clientId);
    this.socket = (tls ? connectTls({ host, port, servername: serverName(host), ...tls }) : connect({ host, port }))
      .setKeepAlive(true, 60_000)
      .setNoDelay(true)
      .on("data", (chunk: Buffer) => this.receive(chunk))
      .on("error", (error) => this.close(socketError(error, address, tls)))
      .on("close", () => this.close(new ConnectionDropped(`${address} closed the connection`)));
  }

  /** Resolves to the answer, from after its correlation id. */
  request(apiKey: number, version: number, body: Buffer, timeoutMs: number): Promise<Buffer> {
    if (this.failure) return Promise.reject(this.failure);
    const { clientId, socket } = this;
    this.lastId = (this.lastId + 1) % 2 ** 31;
    const size = 10 + clientId.length + body.length;
    socket.cork();
    socket.write(integers([size, 4], [apiKey, 2], [version, 2], [this.lastId, 4], [clientId.length, 2]));
    socket.write(clientId);
    socket.write(body);
    socket.uncork();
    const timer = setTimeout(() => this.close(new NoAnswer(`no answer from ${this.address} in time`)), timeoutMs);
    const answer = new Promise<Buffer>((resolve, reject) => this.pending.push({ id: this.lastId, resolve, reject }));
    const ended = (): void => clearTimeout(timer);
    this.idle = answer.then(ended, ended);
    return answer;
  }

  close(reason: Error): void {
    this.failure ??= reason;
    this.socket.destroy();
    for (const { reject } of this.pending.splice(0)) reject(this.failure);
  }

  private receive(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.buffered += chunk.length;
    if (this.buffered < this.needed) return;
    let bytes = this.chunks.length > 1 ? Buffer.concat(this.chunks) : chunk;
    for (this.needed = 4; bytes.length >= 4; this.needed = 4) {
      this.needed = 4 + bytes.readUInt32BE(0);
      if (this.needed < 8 || (!this.hasAnswered && this.needed > MAX_FIRST_ANSWER_BYTES))
        this.close(new OutageError(`${this.address} does not answer in Kafka's protocol. ${OTHER_SECURITY}`));
      if (this.failure || bytes.length < this.needed) break;
      if (this.pending[0]?.id !== bytes.readInt32BE(4))
        this.close(new OutageError(`${this.address} sent an answer to no request`));
      this.hasAnswered = true;
      this.pending.shift()?.resolve(bytes.subarray(8, this.needed));
      bytes = bytes.subarray(this.needed);
    }
    this.chunks = bytes.length > 0 ? [bytes] : [];
    this.buffered = bytes.length;
  }
}

/** A refused certificate is an outage too, because its file may be about to change. */
function socketError(error: Error, address: string, tls: TlsOptions | undefined): OutageError {
  const code = codeOf(error) ?? "";
  if (CERTIFICATE_REFUSED.test(code)) {
    const problem = tls?.cert ? "refused the client certificate in" : "wants a client certificate. Give it in";
    return new OutageError(`${address} ${problem} "tls.cert" (${code})`);
  }
  const message = `${address}: ${messageOf(error).trim()}`;
  return ["ECONNRESET", "EPIPE"].includes(code) ? new ConnectionDropped(message) : new OutageError(message);
}
