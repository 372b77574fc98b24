// HTTP calls. This file joins layers/, auth/ and transport/ into one `Send`. exchange.ts has the shared types.

import { rootCertificates } from "node:tls";
import { isDeepStrictEqual } from "node:util";
import { liveTls, type TlsOptions } from "../config/tls.js";
import { derived, type Live } from "../core/files/live-files.js";
import { REDACTED } from "../core/secrets.js";
import { type Auth, type AuthLayers, asLayers, withHeader } from "./auth/auth.js";
import { type AuthOptions, createAuth, fetchesTokens } from "./auth/index.js";
import { authLayers } from "./auth/rotation.js";
import type { TokenContext } from "./auth/token-endpoint.js";
import type { CallContext } from "./context.js";
import { chain, type Middleware, type Send } from "./exchange.js";
import { EVERY_ORIGIN, LAYERS, type Layer, type LayerParts } from "./layers/order.js";
import { successTest } from "./request/options.js";
import { rewrites } from "./request/rotated.js";
import type { BodyBudget } from "./transport/body-budget.js";
import { openTransport } from "./transport/live-transport.js";
import { loadModule, usersTransport } from "./user-code.js";

type Request = Pick<LayerParts, "options" | "builder" | "loggedAnswers"> & { tls: TlsOptions | undefined };

export interface Wiring extends Pick<LayerParts, "middleware" | "trial" | "observe" | "callBudget"> {
  auth?: Auth;
  transport?: Send;
  budget: BodyBudget;
  closers: (() => unknown)[];
}

/** The tokens and sessions of each worker, which has one `Wiring` for all its requests. */
const SHARED = new WeakMap<Wiring, { key: unknown; auth: AuthLayers }[]>();

export async function createSend(
  { options, builder, tls, loggedAnswers }: Request,
  wiring: Wiring,
  context: CallContext,
): Promise<Send> {
  const { clock, secrets } = context;
  const certificates = tls && liveTls(tls, context.baseDir, secrets);
  const httpVersion = options.http_version;
  const isSuccess = successTest(options.response.success);
  const custom =
    wiring.transport ?? (options.transport && (await loadModule<Send>(options.transport, "transport", context)));
  const open = (withTls: Live<TlsOptions> | undefined): Send => {
    if (custom) return usersTransport(custom, options.timeout, clock);
    const limits = { timeoutMs: options.timeout, maxBodyBytes: options.response.max_size, budget: wiring.budget };
    const opened = openTransport({ ...limits, raw: options.raw, isSuccess, httpVersion }, withTls, clock);
    wiring.closers.push(() => opened.close());
    return opened.send;
  };
  const transport = open(certificates);
  const auth = await authOf(options.auth, tls, wiring, { ...context, api: { origin: builder.origin, httpVersion } });

  // The client certificate is a credential, so another origin gets connections without it.
  let elsewhere: Send | undefined;
  const sendElsewhere: Send = (redirected) => {
    const trusting = ({ ca }: TlsOptions): TlsOptions => ({ ca: [...rootCertificates, ca].join("\n") });
    elsewhere ??= chain(inner, open(certificates?.().ca ? derived([certificates], trusting) : undefined));
    return elsewhere(redirected);
  };
  const signing = authLayers(auth, rewrites(options, builder, secrets), tls?.cert ? certificates : undefined, context);
  const parts = { ...wiring, options, builder, loggedAnswers, context, auth: signing, sendElsewhere };
  const inner = await build(EVERY_ORIGIN, parts);
  return chain([...(await build(LAYERS, parts)), ...inner], transport);
}

/** Requests with the same auth share one token, because a second login may end the first session. */
async function authOf(
  options: AuthOptions | undefined,
  tls: TlsOptions | undefined,
  wiring: Wiring,
  context: TokenContext,
): Promise<AuthLayers | undefined> {
  const closing = (auth: AuthLayers): AuthLayers => {
    wiring.closers.push(() => auth.close());
    return auth;
  };
  if (wiring.auth) return closing(asLayers(wiring.auth));
  if (!options || !fetchesTokens(options)) return options && closing(await createAuth(options, tls, context));

  // An OAuth2 token may be bound to the client's certificate.
  const key = options.type === "session" ? options : { tls, ...options };
  const shared = SHARED.get(wiring) ?? [];
  const auth =
    shared.find((one) => isDeepStrictEqual(one.key, key))?.auth ?? closing(await createAuth(options, tls, context));
  SHARED.set(wiring, [...shared, { key, auth }]);
  if (!wiring.trial?.dry) return auth;
  // A dry run fetches no token, and only shows which header would carry it.
  const header = options.type === "session" ? (options.token ? options.header?.toLowerCase() : "cookie") : undefined;
  return asLayers({ sign: (request) => withHeader(request, header ?? "authorization", REDACTED) });
}

async function build(layers: Layer[], parts: LayerParts): Promise<Middleware[]> {
  const built = [];
  for (const layer of layers) built.push((await layer(parts)) || []);
  return built.flat();
}
