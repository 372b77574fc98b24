// A REST catalog is called as an API is, so it has the same kinds of auth, TLS and proxies.

import { hash } from "node:crypto";
import { liveTls, type TlsOptions } from "../../../config/tls.js";
import { messageOf, OutageError, UsageError } from "../../../core/errors.js";
import { namesCredential } from "../../../core/secrets.js";
import { USER_AGENT } from "../../../core/version.js";
import type { AuthLayers } from "../../../http/auth/auth.js";
import { type AuthOptions, createAuth } from "../../../http/auth/index.js";
import { authLayers } from "../../../http/auth/rotation.js";
import type { AuthContext } from "../../../http/context.js";
import { CallError, chain, type HttpResponse, type Middleware, unlimitedSlot } from "../../../http/exchange.js";
import type { Verdict } from "../../../http/rules/verdict.js";
import { openTransport } from "../../../http/transport/live-transport.js";
import type { StoreOptions } from "../../object-store/options.js";
import { isOn, type Properties, propertiesUnder } from "./properties.js";

const MAX_METADATA_BYTES = 256 << 20;
const ANSWERED: Verdict = { action: "ok", decidedBy: "the status", isByRule: false };
const REFUSED: Verdict = { ...ANSWERED, action: "renew" };
/** Iceberg's API answers an expired token with a 401 or a 419. A 403 is a missing right, which no new token brings. */
const TOKEN_REFUSALS = [401, 419];
/** AWS's catalogs answer expired keys with a 403. */
const AWS_REFUSALS = [401, 403];
/** A catalog's settings cannot replace these. */
const OWN_HEADER = /^(authorization|host|connection|transfer-encoding|content-.*|x-iceberg-access-delegation)$/;

/** Sends authenticated requests to the catalog. Throws an OutageError if no response comes. */
export interface CatalogClient {
  readonly url: string;
  send(method: string, path: string, body?: string, headers?: Record<string, string>): Promise<CatalogAnswer>;
  /** Applies the catalog's settings to all later requests. */
  configure(properties: Properties): Promise<void>;
  close(): unknown;
}

export interface CatalogAnswer {
  status: number;
  text: string;
}

interface CatalogOptions {
  url: string;
  auth?: AuthOptions | undefined;
  tls?: TlsOptions | undefined;
}

/** `store` has the timeout, and the keys that sign requests if the catalog asks for signatures. */
export async function openCatalogClient(
  catalog: CatalogOptions,
  store: StoreOptions,
  context: AuthContext,
): Promise<CatalogClient> {
  const { clock, log, secrets, baseDir } = context;
  const tls = catalog.tls && liveTls(catalog.tls, baseDir, secrets);
  const auth = catalog.auth && (await createAuth(catalog.auth, catalog.tls, context));
  const isSigned = catalog.auth?.type === "aws_sigv4";
  const login = isSigned ? [prepareSignature, ...layersOf(auth, AWS_REFUSALS)] : layersOf(auth, TOKEN_REFUSALS);
  const transport = openTransport({ timeoutMs: store.timeout, maxBodyBytes: MAX_METADATA_BYTES }, tls, clock);
  const { origin, pathname } = new URL(catalog.url);
  const closing = new AbortController();
  const { signal } = closing;
  let root = rootOf(pathname);
  let send = chain(login, transport.send);
  let askedHeaders: Record<string, string> = {};

  function layersOf(own: AuthLayers | undefined, refusals: number[]): Middleware[] {
    const judge = (_: unknown, { status }: HttpResponse): Verdict => (refusals.includes(status) ? REFUSED : ANSWERED);
    const layers = authLayers(own, [], undefined, { clock, log, judge, hasEnd: false });
    return layers ? [layers.renew, layers.sign] : [];
  }

  return {
    url: origin + root,
    async configure(properties) {
      askedHeaders = headersOf(properties);
      for (const [name, value] of Object.entries(askedHeaders)) if (namesCredential(name)) secrets.hide(value);
      const moved = properties.uri && URL.canParse(properties.uri) ? new URL(properties.uri) : undefined;
      if (moved?.origin === origin) root = rootOf(moved.pathname);
      else if (moved) {
        const advice = 'rowcall sends its login only to "catalog.url". Change that key if the tables are not found';
        log("warn", `the catalog at ${origin} gives its address as ${moved.origin}${moved.pathname}. ${advice}.`);
      }
      const wantsSignature = isOn(properties["rest.sigv4-enabled"]) || properties["rest.auth.type"] === "sigv4";
      if (isSigned || !wantsSignature) return;
      const signer = await signerOf(properties, store, context);
      send = chain([...login, prepareSignature, ...layersOf(signer, [403])], transport.send);
    },
    async send(method, path, body, given) {
      const content = body && { "content-type": "application/json" };
      const headers = { "user-agent": USER_AGENT, ...askedHeaders, ...given, ...content };
      const call = { signal, slot: unlimitedSlot(signal), callStats: { attempts: 0, latencyMs: 0 } };
      const attempt = (): ReturnType<typeof send> =>
        send({ method, origin, path: root + path, headers, body, ...call });
      const response = await attempt()
        // Each request is safe to repeat. A commit that has landed fails its own requirements the second time.
        .catch((error) =>
          error instanceof CallError && error.kind === "connection" ? attempt() : Promise.reject(error),
        )
        .catch((error) => {
          throw error instanceof CallError ? new OutageError(error.message) : error;
        });
      return { status: response.status, text: response.body.toString() };
    },
    close() {
      closing.abort();
      return Promise.all([transport.close(), auth?.close()]);
    },
  };
}

function rootOf(pathname: string): string {
  return pathname.replace(/(\/v1)?\/*$/, "");
}

function headersOf(properties: Properties): Record<string, string> {
  const asked = Object.entries(propertiesUnder(properties, "header."));
  return Object.fromEntries(
    asked.flatMap(([name, value]) => (OWN_HEADER.test(name.toLowerCase()) ? [] : [[name.toLowerCase(), value]])),
  );
}

/** As Iceberg's own clients do, sends the body's hash, and moves a token out of the header that the signature takes. */
const prepareSignature: Middleware = (request, next) => {
  const { authorization, ...others } = request.headers;
  const token = authorization && { "original-authorization": authorization };
  const headers = { ...others, ...token, "x-amz-content-sha256": hash("sha256", request.body ?? "") };
  return next({ ...request, headers });
};

async function signerOf(properties: Properties, store: StoreOptions, context: AuthContext): Promise<AuthLayers> {
  const { access_key, secret_key, session_token, profile } = store;
  const service = properties["rest.signing-name"] || "execute-api";
  const region = properties["rest.signing-region"] || store.region;
  const keys = { access_key, secret_key, session_token, profile };
  try {
    return await createAuth({ type: "aws_sigv4", service, ...keys, ...(region && { region }) }, undefined, context);
  } catch (error) {
    throw new UsageError(`the catalog asks for requests that are signed with AWS keys: ${messageOf(error)}`);
  }
}
