// The side of a ClickHouse server: its login (here), the user's settings profile (profile.ts) and grants (grants.ts).

import { Agent } from "node:https";
import { Readable } from "node:stream";
import { type ClickHouseClient, ClickHouseLogLevel, createClient } from "@clickhouse/client";
import { systemClock } from "../../../core/clock.js";
import { retryIfDropped } from "../../../core/dropped-connection.js";
import { codeOf, FatalError, messageOf, OutageError } from "../../../core/errors.js";
import { type Live, rotatedFrom } from "../../../core/files/live-files.js";
import { connectionProblem } from "../../../http/transport/connection-error.js";
import { clickhouseCode, LOGIN_REFUSED, rethrow } from "../errors.js";
import { describeLocation, type Login, type Server } from "../location.js";
import type { Settings } from "./settings.js";

const REQUEST_TIMEOUT_MS = 60_000;
const MAX_SOCKETS = 10;
/** A server may learn of a new password before its file does. Kubernetes takes over a minute to update a mounted secret. */
const ROTATION_GRACE_MS = 120_000;
const UNTRUSTED = /^(UNABLE_TO_(VERIFY|GET)_|(DEPTH_ZERO_)?SELF_SIGNED_)/;
const NO_LOGIN: Login = {};

/** Sends statements over HTTP, with the present password and certificates. */
export class ServerClient {
  private readonly login: Live<Login>;
  private current: { login: Login; client: ClickHouseClient } | undefined;
  /** Until then a refused login counts as an outage. Undefined while the login works. */
  private graceEndsAt: number | undefined = 0;

  constructor(private readonly server: Server) {
    this.login = server.login ?? (() => NO_LOGIN);
  }

  /** With `body`, the query goes in the URL, and the body continues it. Only a repeatable query may be sent twice. */
  async send(
    query: string,
    settings: Settings,
    { body, isRepeatable }: { body?: Iterable<Buffer>; isRepeatable?: boolean },
  ): Promise<Readable> {
    const login = this.login();
    // The former client finishes its requests, and its idle connections close by themselves.
    if (this.current?.login !== login) this.current = { login, client: clientOf(this.server, login) };
    const { client } = this.current;
    const values = body && { values: Readable.from(body, { objectMode: false }) };
    const request = () => client.exec({ query, clickhouse_settings: settings, ...values });
    try {
      const { stream } = await (isRepeatable ? retryIfDropped(request) : request());
      this.graceEndsAt = undefined;
      return stream;
    } catch (error) {
      const code = clickhouseCode(error);
      if (code === undefined) throw new OutageError(this.problemOf(error, login));
      if (!LOGIN_REFUSED.includes(code)) rethrow(error);
      const hasRotated = await rotatedFrom(login, this.login, 0, systemClock);
      if (hasRotated && !body) return this.send(query, settings, { isRepeatable });
      this.graceEndsAt ??= systemClock.now() + ROTATION_GRACE_MS;
      const mayRotate = login.mayRotate || (logsInByCertificate(login) && this.login.reread);
      const isOutage = hasRotated || (mayRotate && systemClock.now() < this.graceEndsAt);
      throw new (isOutage ? OutageError : FatalError)(this.refusalOf(login));
    }
  }

  async close(): Promise<void> {
    await this.current?.client.close();
  }

  private refusalOf(login: Login): string {
    const refused = `${describeLocation({ server: this.server })} refused the login of the user "${login.username ?? "default"}"`;
    if (logsInByCertificate(login))
      return `${refused} with the certificate in "tls.cert". If the user logs in by password, set "password", also where it is empty`;
    if (login.password === undefined) return `${refused}, with no password. Set the sink's "username" and "password"`;
    return `${refused} with the password in "${login.passwordKey ?? "password"}". Check both, and that the user may log in from this host`;
  }

  /** For an error that is not ClickHouse's own. */
  private problemOf(error: unknown, { tls }: Login): string {
    const code = codeOf(error) ?? "";
    if (UNTRUSTED.test(code)) return `${messageOf(error)}. Set "tls.ca" to the CA that signed the server's certificate`;
    if (/^ERR_SSL_.*ALERT/.test(code)) {
      const advice = tls?.cert ? 'The server may have refused "tls.cert"' : 'The server may want "tls.cert"';
      return `${(error as { reason?: string }).reason ?? code}. ${advice}`;
    }
    // The client gives the body of a proxy's answer, and not its status.
    const title = /<title>(.*?)<\/title>/is.exec(messageOf(error))?.[1];
    if (!title) return connectionProblem(error).slice(0, 1000);
    const keys = [tls?.cert ? "tls.cert" : "tls", "password", "path_prefix"].map((key) => `"${key}"`).join(", ");
    return `a proxy answered "${title.slice(0, 200)}"${title.startsWith("5") ? "" : `. Check the sink's ${keys}`}`;
  }
}

function logsInByCertificate({ username, password, tls }: Login): boolean {
  return !!tls?.cert && !!username && password === undefined;
}

function clientOf({ url, pathPrefix, database }: Server, login: Login): ClickHouseClient {
  const { username = "default", password = "", tls } = login;
  return createClient({
    ...{ url, username, password, application: "rowcall", request_timeout: REQUEST_TIMEOUT_MS },
    log: { level: ClickHouseLogLevel.OFF },
    ...(database && { database }),
    ...(pathPrefix && { pathname: pathPrefix }),
    // The client's own `tls` needs a CA, takes no passphrase, and never sends a password with a certificate.
    ...(tls && { http_agent: new Agent({ ...tls, keepAlive: true, maxSockets: MAX_SOCKETS }) }),
    ...(logsInByCertificate(login) && {
      set_basic_auth_header: false,
      http_headers: { "X-ClickHouse-User": username, "X-ClickHouse-SSL-Certificate-Auth": "on" },
    }),
  });
}
