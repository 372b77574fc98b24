import type { Agent } from "undici";
import { liveTls, type TlsOptions } from "../../../config/tls.js";
import { FatalError, isOutageStatus, messageOf, OutageError } from "../../../core/errors.js";
import { derived, type Live } from "../../../core/files/live-files.js";
import { Logins } from "../../../core/logins.js";
import type { Runtime } from "../../../core/runtime.js";
import { basicLogin, redact, Secrets } from "../../../core/secrets.js";
import { TokenCache } from "../../../http/auth/token-cache.js";
import type { AuthContext } from "../../../http/context.js";
import { CallError } from "../../../http/exchange.js";
import type { RegistryOptions } from "./options.js";

const TIMEOUT_MS = 10_000;
const MEDIA_TYPE = "application/vnd.schemaregistry.v1+json";

type Headers = Record<string, string>;

export interface Answer {
  status: number;
  text: string;
}

class RefusedLogin extends FatalError {}

/** Calls a registry with its present credentials. Throws an OutageError while it, or its token endpoint, is down. */
export class RegistryConnection {
  /** With no login in it, and no slash at its end. */
  readonly base: string;
  readonly description: string;
  private readonly context: AuthContext;
  private readonly logins: Logins<{ headers: Headers; tls: TlsOptions | undefined }>;
  private tokens: Promise<TokenCache> | undefined;
  private agent: { tls: TlsOptions | undefined; dispatcher: Agent } | undefined;

  constructor(
    private readonly options: RegistryOptions,
    runtime: Runtime,
  ) {
    const url = new URL(options.url);
    this.base = url.origin + url.pathname.replace(/\/$/, "");
    this.description = `the schema registry at ${this.base}`;
    this.context = { ...runtime, ...(options.surroundings ?? { baseDir: ".", secrets: new Secrets() }) };
    const { baseDir, secrets } = this.context;
    const tls: Live<TlsOptions | undefined> = options.tls ? liveTls(options.tls, baseDir, secrets) : () => undefined;
    this.logins = new Logins(
      derived([liveHeaders(options, secrets), tls], (headers, tls) => ({ headers, tls })),
      { isRefusal: (error) => error instanceof RefusedLogin, outage: (message) => new OutageError(message) },
      runtime.clock,
    );
  }

  /** A call with `content` is a POST. */
  call(url: string, content?: object): Promise<Answer> {
    return this.logins.attempt(async ({ headers, tls }) => {
      for (let isRenewed = false; ; isRenewed = true) {
        const token = await this.token();
        const sent = token ? { ...headers, authorization: `Bearer ${token}` } : headers;
        const answer = await this.send(url, content, sent, tls);
        if (answer.status !== 401 && answer.status !== 403) return answer;
        if (!token || isRenewed) throw this.refusal(url, answer, sent);
        (await this.tokens)?.refuse(token);
      }
    });
  }

  async close(): Promise<void> {
    await this.agent?.dispatcher.destroy();
    await (await this.tokens?.catch(() => undefined))?.close();
  }

  private async token(): Promise<string | undefined> {
    const { options, context } = this;
    const { auth, tls } = options;
    if (auth?.type !== "oauth2") return undefined;
    this.tokens ??= import("../../../http/auth/oauth2.js").then(
      ({ oauth2Source }) => new TokenCache(oauth2Source({ tls, ...auth }, context), context),
    );
    const tokens = await this.tokens;
    try {
      let token = tokens.current;
      for (; !token; token = tokens.current) await tokens.fetch();
      return token.value;
    } catch (error) {
      if (error instanceof CallError) throw new OutageError(error.message);
      if (!(error instanceof FatalError)) throw error;
      throw new FatalError(`cannot log in to ${this.description} with registry.auth: ${error.message}`);
    }
  }

  private async send(
    url: string,
    content: object | undefined,
    headers: Headers,
    tls: TlsOptions | undefined,
  ): Promise<Answer> {
    // Most topics have no registry, and all of undici is slow to load.
    const { default: undici } = await import("undici");
    if (!this.agent || this.agent.tls !== tls) {
      this.agent?.dispatcher.close().catch(() => {});
      this.agent = { tls, dispatcher: new undici.Agent({ connect: tls }) };
    }
    let answer: Answer;
    try {
      const { statusCode, body } = await undici.request(url, {
        method: content ? "POST" : "GET",
        headers: { accept: `${MEDIA_TYPE}, */*;q=0.5`, ...headers, ...(content && { "content-type": MEDIA_TYPE }) },
        body: content && JSON.stringify(content),
        dispatcher: this.agent.dispatcher,
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      answer = { status: statusCode, text: await body.text() };
    } catch (error) {
      throw new OutageError(messageOf(error));
    }
    if (isOutageStatus(answer.status)) throw new OutageError(`HTTP ${answer.status}`);
    return answer;
  }

  private refusal(url: string, { status, text }: Answer, { authorization }: Headers): RefusedLogin {
    const { auth, username, tls } = this.options;
    const keys = {
      bearer: "the token in registry.auth.token",
      oauth2: "a new token from registry.auth",
      basic: username ? "the login in registry.username and registry.password" : "the login in its URL",
      none: tls?.cert ? "the certificate in registry.tls.cert" : "a call with no login",
    };
    const kind = auth?.type ?? (authorization?.startsWith("Basic ") ? "basic" : "none");
    const advice =
      kind === "none" && !tls?.cert
        ? 'Give "registry" a "username" and a "password", or "auth"'
        : status === 403
          ? "Check that it has the right to use this subject"
          : "Check that it is right and has not expired";
    const said = redact(jsonOf(text)?.message ?? "", authorization?.split(" ").slice(-1) ?? []).slice(0, 200);
    const answer = `HTTP ${status} for ${url.replace(this.base, "")}${said && `: ${said.replace(/\.$/, "")}`}`;
    return new RefusedLogin(`${this.description} refuses ${keys[kind]} (${answer}). ${advice}.`);
  }
}

/** The headers that the config gives, among them a login that needs no token endpoint. */
function liveHeaders(
  { url, username, password, auth, headers = {} }: RegistryOptions,
  secrets: Secrets,
): Live<Headers> {
  const live = (value: string | undefined, key: string): Live<string> => secrets.live(value ?? "", key);
  const names = Object.keys(headers);
  const parts = [
    live(url, ""),
    live(username, "registry.username"),
    live(password, "registry.password"),
    live(auth?.type === "bearer" ? auth.token : undefined, "registry.auth.token"),
    ...names.map((name) => live(headers[name], `registry.headers.${name}`)),
  ];
  return derived<string[], Headers>(parts, (address = "", user, secret = "", token, ...values) => {
    const inUrl = new URL(address);
    const name = user || decodeURIComponent(inUrl.username);
    const basic = name && basicLogin(name, password === undefined ? decodeURIComponent(inUrl.password) : secret);
    const own = Object.fromEntries(values.map((value, at) => [names[at]?.toLowerCase(), value]));
    return token || basic ? { ...own, authorization: token ? `Bearer ${token}` : `Basic ${basic}` } : own;
  });
}

/** Undefined for an answer that is not JSON. */
export function jsonOf(text: string): { error_code?: number; message?: string } | undefined {
  try {
    const body = JSON.parse(text) ?? {};
    return typeof body.message === "string" ? body : Object.assign(body, { message: "" });
  } catch {
    return undefined;
  }
}
