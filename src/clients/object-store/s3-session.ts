// The connections to an S3 store, and the keys that sign its requests. Both may change while a run goes on.

import http from "node:http";
import https from "node:https";
import { Client, S3Error } from "minio";
import { systemClock } from "../../core/clock.js";
import { retryIfDropped } from "../../core/dropped-connection.js";
import { codeOf, denied, FatalError, isDenied, messageOf, OutageError } from "../../core/errors.js";
import { Logins } from "../../core/logins.js";
import { Secrets } from "../../core/secrets.js";
import type { AwsKeys, KeySource } from "../../http/aws/key-source.js";
import { noKeys, writtenKeys } from "../../http/aws/keys.js";
import { describeStore, type StoreOptions } from "./options.js";

export const AMAZON = "https://s3.amazonaws.com";
export const CONDITION = "if-none-match";
const DEFAULT_REGION = "us-east-1";
const TRANSIENT =
  /^(SlowDown|RequestTimeout|InternalError|OperationAborted|ConditionalRequestConflict|IncompleteBody|PreconditionFailed)$/;
/** An operator can make room, so a full bucket is waited for. */
const FULL = /^(XMinioAdminBucketQuotaExceeded|QuotaExceeded|XMinioStorageFull)$/;
const BAD_KEYS =
  /^(InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken|InvalidToken(Id)?|TokenRefreshRequired|InvalidClientTokenId)$/;
/** The answer to a HEAD has no body, so it may have no code. */
const DENIED = /^(AccessDenied)?$/;

class RefusedKeys extends FatalError {}

export class S3Session {
  private source: KeySource;
  private logins: Logins<AwsKeys | undefined>;
  private latest: { keys: AwsKeys | undefined; client: Client } | undefined;
  private allowedRead: ((client: Client) => Promise<unknown>) | undefined;
  private region: string | undefined;
  private mayGuessRegion: boolean;
  private readonly url: URL;
  private readonly scheme: typeof http | typeof https;
  private readonly agent: http.Agent;
  private readonly oneShotAgent: http.Agent;

  constructor(private readonly options: StoreOptions) {
    this.url = new URL(options.endpoint ?? AMAZON);
    this.scheme = this.url.protocol === "https:" ? https : http;
    this.agent = new this.scheme.Agent({ keepAlive: true });
    // After a 412, MinIO closes the connection without saying so. So a conditional put gets a connection of its own.
    this.oneShotAgent = new this.scheme.Agent({ keepAlive: false });
    this.region = options.region;
    this.mayGuessRegion = !options.region && !!options.login?.usualRegion;
    this.source = options.login?.source ?? (options.access_key ? writtenKeys(options, new Secrets()) : noKeys());
    this.logins = loginsOf(this.source);
  }

  /**
   * Makes a request, which must be safe to repeat. Throws an OutageError or a FatalError, whose cause is the store's error.
   * `isRead` says that it changes nothing.
   */
  async send<T>(request: (client: Client) => Promise<T>, isRead = false): Promise<T> {
    const { source, logins } = this;
    const signed = async (keys: AwsKeys | undefined, mayReplace = true): Promise<T> => {
      try {
        const client = await this.clientOf(keys);
        const result = await retryIfDropped(() => request(client));
        if (isRead) this.allowedRead ??= request;
        return result;
      } catch (error) {
        if (mayReplace && keys && source.replace && (hasCode(BAD_KEYS, error) || hasCode(DENIED, error))) {
          await source.replace(keys);
          if (source.keys() !== keys) return signed(source.keys(), false);
        }
        throw this.explained(error, !!keys, !!keys && (await this.isAboutKeys(error, keys)));
      }
    };
    try {
      await source.ready?.().catch((error) => {
        throw error instanceof FatalError ? error : new OutageError(messageOf(error));
      });
      return await logins.attempt(signed);
    } catch (error) {
      const areUseless = error instanceof RefusedKeys || isDenied(error) || (source.ready && !source.keys());
      if (!areUseless || !source.isUnasked || logins.hasWorked) throw error;
      // A public bucket needs no keys.
      const result = await signed(undefined).catch(() => Promise.reject(error));
      this.source = noKeys(`${source.description} did not work`);
      this.logins = loginsOf(this.source);
      return result;
    }
  }

  close(): void {
    this.agent.destroy();
    this.oneShotAgent.destroy();
  }

  /** Revoked keys may get the same answer as a missing right. A read that was allowed before tells the two apart. */
  private async isAboutKeys(error: unknown, keys: AwsKeys): Promise<boolean> {
    if (hasCode(BAD_KEYS, error)) return true;
    if (!hasCode(DENIED, error) || !this.source.keys.reread || !this.logins.hasWorked) return false;
    const again = this.allowedRead?.(this.newClient(keys));
    return (
      again?.then(
        () => false,
        (next) => hasCode(DENIED, next) || !(next instanceof S3Error) || hasCode(BAD_KEYS, next),
      ) ?? true
    );
  }

  private explained(error: unknown, isSigned: boolean, isAboutKeys: boolean): Error {
    const [code, cause] = [codeOf(error) ?? "", { cause: error }];
    if (error instanceof FatalError) return error;
    if (!(error instanceof S3Error)) return new OutageError(messageOf(error), cause);
    const said = `${messageOf(error) || "the answer is not one of S3"}${code && ` (${code})`}`;
    if (TRANSIENT.test(code) || FULL.test(code)) return new OutageError(said, cause);
    const [store, { description }] = [`cannot use ${describeStore(this.options)}`, this.source];
    const hint = isSigned ? `. The request was signed with ${description}.` : `. ${description}.`;
    const fatal = isAboutKeys
      ? new RefusedKeys(`${store}: ${this.url.origin} refuses ${description}: ${said}`, cause)
      : new FatalError(`${store}: ${said}${code === "AccessDenied" ? hint : ""}`, cause);
    return code === "AccessDenied" ? denied(fatal) : fatal;
  }

  private async clientOf(keys: AwsKeys | undefined): Promise<Client> {
    if (this.latest && this.latest.keys === keys) return this.latest.client;
    if (this.mayGuessRegion) {
      this.region = await this.regionOf(keys);
      this.mayGuessRegion = false;
    }
    this.latest = { keys, client: this.newClient(keys) };
    return this.latest.client;
  }

  /** Undefined where the store tells the region, which minio asks by itself. AWS_REGION may be meant for another bucket. */
  private async regionOf(keys: AwsKeys | undefined): Promise<string | undefined> {
    const { bucket = "", prefix, login } = this.options;
    const client = this.newClient(keys, DEFAULT_REGION);
    const refusalOf = (request: () => Promise<unknown>): Promise<S3Error | undefined> =>
      retryIfDropped(request).then(
        () => undefined,
        (error) => (error instanceof S3Error && !BAD_KEYS.test(error.code ?? "") ? error : Promise.reject(error)),
      );
    const where = { method: "GET", bucketName: bucket, query: "location" };
    const asked = await refusalOf(() => client.makeRequestAsyncOmit(where));
    if (!asked || !DENIED.test(asked.code ?? "")) return undefined;
    const listed = await refusalOf(() => client.listObjectsV2Query(bucket, prefix ? `${prefix}/` : "", "", "/", 1, ""));
    return listed ? (asked.region ?? listed.region ?? login?.usualRegion) : DEFAULT_REGION;
  }

  private newClient(keys: AwsKeys | undefined, region = this.region): Client {
    const { protocol, hostname, port } = this.url;
    return new Client({
      endPoint: hostname.replace(/^\[|\]$/g, ""),
      port: Number(port),
      useSSL: protocol === "https:",
      region,
      pathStyle: !this.options.virtual_host,
      accessKey: keys?.access_key,
      secretKey: keys?.secret_key,
      sessionToken: keys?.session_token,
      transport: { request: this.request as typeof http.request },
      transportAgent: this.agent,
      retryOptions: { disableRetry: true },
    });
  }

  /** minio sets no deadline, and leaves the body of a 5xx unread, which would keep its connection for ever. */
  private readonly request = (
    target: http.RequestOptions,
    onAnswer: (answer: http.IncomingMessage) => void,
  ): http.ClientRequest => {
    const { timeout, login, tls } = this.options;
    const agent = CONDITION in (target.headers ?? {}) ? this.oneShotAgent : this.agent;
    // An agent keeps connections apart by their certificates, so new certificates get new connections.
    const certificates = login?.tls?.() ?? tls;
    // RFC 6761 gives every name under localhost to the loopback address, but not every resolver knows that.
    const address = target.host?.endsWith(".localhost") && { host: "localhost" };
    const sent = this.scheme.request({ ...target, ...certificates, ...address, agent, timeout }, (answer) => {
      const { statusCode: status = 0 } = answer;
      if (status >= 500 ? status === 501 : status !== 408 && status !== 429) return onAnswer(answer);
      sent.destroy(new Error(`HTTP ${status} ${answer.statusMessage}`));
    });
    return sent.on("timeout", () => sent.destroy(new Error(`it has been silent for ${timeout} ms`)));
  };
}

function hasCode(codes: RegExp, error: unknown): boolean {
  return error instanceof S3Error && codes.test(error.code ?? "");
}

function loginsOf({ keys }: KeySource): Logins<AwsKeys | undefined> {
  const isRefusal = (error: unknown): boolean => error instanceof RefusedKeys;
  return new Logins(keys, { isRefusal, outage: (message) => new OutageError(message) }, systemClock);
}
