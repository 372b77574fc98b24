import { liveTls, type TlsOptions } from "../../config/tls.js";
import { systemClock } from "../../core/clock.js";
import { FatalError, messageOf, OutageError } from "../../core/errors.js";
import { derived, type Live } from "../../core/files/live-files.js";
import { ROTATION_GRACE_MS } from "../../core/logins.js";
import type { Runtime } from "../../core/runtime.js";
import { Secrets } from "../../core/secrets.js";
import { TokenCache } from "../../http/auth/token-cache.js";
import type { Origin, TopicOptions } from "./options.js";

export type Security = Pick<TopicOptions, "tls" | "sasl"> & { origin?: Origin };

export type Credential =
  | { mechanism: "plain" | "scram-sha-256" | "scram-sha-512"; username: string; password: string }
  | { mechanism: "oauthbearer"; token: string; extensions: Record<string, string> | undefined };

const inUse = new WeakMap<Origin, Credentials>();

/** The present certificates and SASL login of one section of the config. Its clients share them, and so share a token. */
export class Credentials {
  readonly tls: Live<TlsOptions> | undefined;
  /** Undefined with no SASL, and where tokens come from an endpoint. */
  private readonly written: Live<Credential> | undefined;
  private tokens: Promise<TokenCache> | undefined;
  private refusedToken: string | undefined;
  private wasAccepted = false;
  /** By broker: when it began to refuse the login. */
  private readonly refusedSince = new Map<string, number>();
  private users = 0;

  /** Each call needs its `release`. */
  static acquire(security: Security, runtime: Runtime = { clock: systemClock, log() {} }): Credentials {
    const { origin = { name: "the config", baseDir: ".", secrets: new Secrets() } } = security;
    const credentials = inUse.get(origin) ?? new Credentials(security, origin, runtime);
    inUse.set(origin, credentials);
    credentials.users++;
    return credentials;
  }

  private constructor(
    private readonly security: Security,
    private readonly origin: Origin,
    private readonly runtime: Runtime,
  ) {
    const { tls, sasl } = security;
    const live = (value: string, key: string): Live<string> => origin.secrets.live(value, `sasl.${key}`);
    this.tls = tls && liveTls(tls, origin.baseDir, origin.secrets);
    if (sasl?.mechanism === "oauthbearer") {
      const { mechanism, token, extensions } = sasl;
      if (token)
        this.written = derived([live(token, "token")], (now) => ({ mechanism, token: now.trim(), extensions }));
    } else if (sasl) {
      const parts: [Live<string>, Live<string>] = [live(sasl.username, "username"), live(sasl.password, "password")];
      this.written = derived(parts, (username, password) => ({ mechanism: sasl.mechanism, username, password }));
    }
  }

  /** Throws an OutageError while there is no valid token and the token endpoint is down. */
  async current(): Promise<Credential | undefined> {
    const { sasl } = this.security;
    // Logins are rare, and a session lasts only as long as the token that it began with.
    this.written?.reread?.();
    if (this.written || sasl?.mechanism !== "oauthbearer") return this.written?.();
    const { mechanism, extensions, ...client } = sasl;
    const context = { ...this.runtime, ...this.origin };
    this.tokens ??= import("../../http/auth/oauth2.js").then(({ oauth2Source }) => {
      const source = oauth2Source({ type: "oauth2", client_auth: "basic", params: {}, ...client }, context);
      return new TokenCache(source, context);
    });
    const tokens = await this.tokens;
    if (this.refusedToken) tokens.refuse(this.refusedToken);
    this.refusedToken = undefined;
    try {
      let token = tokens.current;
      for (; !token; token = tokens.current) await tokens.fetch();
      return { mechanism, token: token.value, extensions };
    } catch (error) {
      const message = `no token for "sasl" of ${this.origin.name}: ${messageOf(error)}`;
      throw error instanceof FatalError ? new FatalError(message) : new OutageError(message);
    }
  }

  /** After a refusal: whether `current` can give another credential. */
  hasOther(refused: Credential): boolean {
    this.written?.reread?.();
    if (this.written) return this.written() !== refused;
    if (refused.mechanism === "oauthbearer") this.refusedToken = refused.token;
    return true;
  }

  accepted(address: string): void {
    this.wasAccepted = true;
    this.refusedSince.delete(address);
  }

  /** A credential that has worked and can change may be about to, so its refusal is an outage for a while. */
  refusal(address: string, reason: string): Error {
    const { written, origin, security, runtime } = this;
    let what = '"sasl.username" and "sasl.password"';
    if (security.sasl?.mechanism === "oauthbearer") what = written ? '"sasl.token"' : 'the token from "sasl.token_url"';
    const message = `Kafka at ${address} refused ${what} of ${origin.name}: ${reason}`;
    const since = this.refusedSince.get(address) ?? runtime.clock.now();
    this.refusedSince.set(address, since);
    const mayChange = this.wasAccepted && (!written || written.reread);
    return mayChange && runtime.clock.now() - since < ROTATION_GRACE_MS
      ? new OutageError(message)
      : new FatalError(message);
  }

  release(): void {
    if (--this.users > 0) return;
    inUse.delete(this.origin);
    this.tokens?.then((tokens) => tokens.close()).catch(() => {});
  }
}
