import { liveTls, type TlsOptions } from "../../config/tls.js";
import { FatalError, isOutageStatus, messageOf } from "../../core/errors.js";
import { derived, type Live } from "../../core/files/live-files.js";
import { isObject, type JsonObject } from "../../core/json.js";
import { Logins } from "../../core/logins.js";
import { REDACTED } from "../../core/secrets.js";
import { USER_AGENT } from "../../core/version.js";
import type { AuthContext } from "../context.js";
import {
  CallError,
  everyRowWaits,
  type HttpResponse,
  type RequestContent,
  statusLine,
  unlimitedSlot,
} from "../exchange.js";
import { withReason } from "../reason.js";
import { type Target, targetOf } from "../request/origins.js";
import { bodyText } from "../transport/content.js";
import { type OpenTransport, openTransport } from "../transport/live-transport.js";
import type { Transport } from "../transport/transport.js";
import { lifetimeMs } from "./lifetime.js";
import type { Token, TokenSource } from "./token-cache.js";

const TIMEOUT_MS = 15_000;
const MAX_ANSWER_BYTES = 4 << 20;
/** An answer in which no token was found may still hold one: under a telling name, or as a long word with a digit. */
const MAY_BE_A_TOKEN =
  /(?<="\w{0,30}(?:token|session|sid|jwt|key|secret|ticket)\w{0,30}"\s{0,9}:\s{0,9}")[^"\s]+(?=")|(?<![\w.+/=-])(?=[\w.+/=-]{0,200}\d)[\w.+/=-]{20,}/gi;

export const FORM = "application/x-www-form-urlencoded";

export interface TokenContext extends AuthContext {
  /** An endpoint at the API's own origin is called with the API's `http_version`. */
  api?: { origin: string | undefined; httpVersion: Transport["options"]["httpVersion"] };
}

/** A server that gives out credentials. It has its own connections, and its calls pass no layer. */
export class TokenEndpoint {
  readonly target: Target;
  private readonly where: string;
  private readonly transport: OpenTransport;
  private readonly tls: Live<TlsOptions> | undefined;
  private readonly closed = new AbortController();

  constructor(
    name: string,
    url: string,
    tls: TlsOptions | undefined,
    private readonly context: TokenContext,
  ) {
    this.target = targetOf(url) as Target;
    this.where = `${name} at ${this.target.origin}`;
    const options = {
      timeoutMs: TIMEOUT_MS,
      maxBodyBytes: MAX_ANSWER_BYTES,
      httpVersion: context.api?.origin === this.target.origin ? context.api.httpVersion : undefined,
    };
    this.tls = tls && liveTls(tls, context.baseDir, context.secrets);
    this.transport = openTransport(options, this.tls, context.clock);
  }

  /** Makes `fetch` run with the present credentials. A refusal is repeated when they, or the certificates, change. */
  following<T>(credentials: Live<T>, fetch: (present: T, refused: string | undefined) => Promise<Token>): TokenSource {
    const all = derived([credentials, this.tls?.().cert ? this.tls : () => undefined], (present, _) => ({ present }));
    const refusals = { isRefusal: (error: unknown) => error instanceof FatalError, outage: everyRowWaits };
    const logins = new Logins(all, refusals, this.context.clock);
    return { fetch: (refused) => logins.attempt(({ present }) => fetch(present, refused)), close: () => this.close() };
  }

  /** Throws a CallError, which the circuit breaker takes for an outage, while the server is down. */
  async send(content: RequestContent): Promise<HttpResponse> {
    const away = (cause: string): CallError => everyRowWaits(`${this.where}: ${cause}`);
    const { signal } = this.closed;
    const headers = { "user-agent": USER_AGENT, ...content.headers };
    const call = { signal, slot: unlimitedSlot(signal), callStats: { attempts: 0, latencyMs: 0 } };
    const response = await this.transport.send({ ...content, headers, ...call }).catch((error) => {
      const isFinal = error instanceof CallError && !error.isTransient;
      throw isFinal ? new FatalError(`${this.where}: ${error.message}`) : away(messageOf(error));
    });
    if (isOutageStatus(response.status)) throw away(statusLine(response));
    return response;
  }

  /** Posts a form and reads the answer of RFC 6749, section 5. `credential` is the config key that a refusal names. */
  async post(
    form: Record<string, string | undefined>,
    authorization: string | undefined,
    credential: string,
  ): Promise<Token & { fields: JsonObject }> {
    const headers = { accept: "application/json", "content-type": FORM, ...(authorization && { authorization }) };
    const body = new URLSearchParams(
      Object.entries(form).filter((pair): pair is [string, string] => pair[1] !== undefined),
    ).toString();
    const response = await this.send({ method: "POST", ...this.target, headers, body });

    const { status } = response;
    const fields = fieldsOf(response);
    const { access_token, error, error_description } = fields;
    if (status >= 300 || typeof access_token !== "string" || !/^[!-~]+$/.test(access_token)) {
      const reason = [statusLine(response), error ?? (status < 300 && "no access_token"), error_description]
        .filter(Boolean)
        .join(", ");
      throw new FatalError(`${this.where} gave no token: ${reason.replace(/\.$/, "")}. Check ${credential}.`);
    }
    // Some providers write 0 for an end that they do not know.
    const expiries = [fields.expires_in, ...[fields.expires_at, fields.expires_on].filter((end) => Number(end) !== 0)];
    const stated = expiries.map((expiry) => lifetimeMs(expiry, response)).find((ms) => ms !== undefined);
    return { value: access_token, lifetimeMs: stated ?? Number.POSITIVE_INFINITY, fields };
  }

  /** Stops the run, and quotes the server. */
  refusal(problem: string, response: HttpResponse, advice = ""): FatalError {
    const body = this.context.secrets.scrub(bodyText(response) ?? "").replace(MAY_BE_A_TOKEN, REDACTED);
    const said = withReason(statusLine(response), body).replace(/\.$/, "");
    return new FatalError(`${this.where} ${problem}: ${said}. ${advice}`.trim());
  }

  close(): Promise<void> {
    this.closed.abort();
    return this.transport.close();
  }
}

/** Some providers answer with a form, whatever was asked for. */
function fieldsOf(response: HttpResponse): JsonObject {
  const text = bodyText(response) ?? "";
  try {
    const json: unknown = JSON.parse(text);
    return isObject(json) ? json : {};
  } catch {
    return Object.fromEntries(new URLSearchParams(text));
  }
}
