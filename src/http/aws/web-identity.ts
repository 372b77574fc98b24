// Temporary keys for a role, in exchange for a token in a file: STS's AssumeRoleWithWebIdentity.

import { resolve } from "node:path";
import type { TlsOptions } from "../../config/tls.js";
import { httpUrl } from "../../config/values.js";
import { type Clock, systemClock } from "../../core/clock.js";
import { FatalError, UsageError } from "../../core/errors.js";
import { Logins } from "../../core/logins.js";
import type { Secrets } from "../../core/secrets.js";
import { lifetimeMs } from "../auth/lifetime.js";
import { everyRowWaits, statusLine } from "../exchange.js";
import type { AwsKeys, KeySource } from "./key-source.js";

/** Shares of the keys' lifetime: when to ask for new ones, and when to stop using these. */
const [RENEW_AT, USE_UNTIL] = [0.5, 0.95];
/** STS gives no keys for a shorter time. */
const LEAST_LIFETIME_MS = 900_000;
const MIN_GAP_MS = 1000;
/** STS sends these with a 400. */
const TRANSIENT = /^(IDPCommunicationError|Throttling|RequestLimitExceeded)/;

export interface Role {
  arn: string;
  tokenFile: string;
  sessionName: string | undefined;
  /** Of STS. */
  url: string;
  tls: TlsOptions | undefined;
}

export function webIdentity(role: Role, secrets: Secrets, clock: Clock = systemClock): KeySource {
  const hide = secrets.rotating();
  const path = resolve(role.tokenFile);
  const refusals = { isRefusal: (error: unknown) => error instanceof FatalError, outage: everyRowWaits };
  const logins = new Logins(secrets.files.follow(path, ""), refusals, clock);
  let held: { keys: AwsKeys; renewAt: number; endsAt: number } | undefined;
  let fetching: Promise<void> | undefined;
  let askedAt = Number.NEGATIVE_INFINITY;

  async function assume(token: string): Promise<void> {
    if (!token) throw new UsageError(`cannot read the web identity token: ${path} is missing or empty`);
    if (!httpUrl.safeParse(role.url).success)
      throw new UsageError("the address of STS must be an http:// or https:// URL");
    hide(token);
    const { FORM, TokenEndpoint } = await import("../auth/token-endpoint.js");
    const endpoint = new TokenEndpoint("STS", role.url, role.tls, { clock, secrets, baseDir: "", log() {} });
    const body = new URLSearchParams({
      Action: "AssumeRoleWithWebIdentity",
      Version: "2011-06-15",
      RoleArn: role.arn,
      RoleSessionName: role.sessionName || "rowcall",
      WebIdentityToken: token,
    }).toString();
    const sentAt = clock.now();
    const response = await endpoint
      .send({ method: "POST", ...endpoint.target, headers: { "content-type": FORM }, body })
      .finally(() => endpoint.close());
    const field = (name: string): string => new RegExp(`<${name}>([^<]*)<`).exec(`${response.body}`)?.[1]?.trim() ?? "";
    const keys = {
      access_key: field("AccessKeyId"),
      secret_key: field("SecretAccessKey"),
      session_token: field("SessionToken"),
    };
    if (response.status !== 200 || !keys.access_key || !keys.secret_key) {
      const said = [statusLine(response), field("Code"), field("Message")].filter(Boolean).join(", ");
      const sts = `STS at ${endpoint.target.origin}`;
      if (TRANSIENT.test(field("Code"))) throw everyRowWaits(`${sts}: ${said}`);
      throw new FatalError(`${sts} refuses the web identity token in ${path} for the role ${role.arn}: ${said}`);
    }
    for (const secret of [keys.secret_key, keys.session_token]) hide(secret);
    const lifeMs = Math.max(MIN_GAP_MS, lifetimeMs(field("Expiration"), response) ?? LEAST_LIFETIME_MS);
    held = { keys, renewAt: sentAt + lifeMs * RENEW_AT, endsAt: sentAt + lifeMs * USE_UNTIL };
  }

  function fetch(): Promise<void> {
    fetching ??= logins
      .attempt((token) => assume(token.trim()))
      .finally(() => {
        [fetching, askedAt] = [undefined, clock.now()];
      });
    return fetching;
  }

  /** The present keys serve meanwhile. If STS stays down, `ready` says so once they have expired. */
  function renew(): void {
    if (clock.now() - askedAt >= MIN_GAP_MS) fetch().catch(() => {});
  }

  return {
    description: `the keys of the role ${role.arn}`,
    keys: Object.assign(() => held?.keys, { reread: renew }),
    async ready() {
      if (!held || clock.now() >= held.endsAt) await fetch();
      else if (clock.now() >= held.renewAt) renew();
    },
  };
}
