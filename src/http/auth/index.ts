import { z } from "zod";
import type { TlsOptions } from "../../config/tls.js";
import { derived } from "../../core/files/live-files.js";
import type { AuthContext } from "../context.js";
import { loadModule, moduleOptions } from "../user-code.js";
import { type Auth, type AuthLayers, asLayers } from "./auth.js";
import { awsOptions } from "./aws-options.js";
import { apiKey, apiKeyOptions, basic, basicOptions, bearer, bearerOptions } from "./fixed.js";
import { sessionOptions } from "./session-options.js";
import { readClient } from "./signing-key.js";
import { TokenAuth } from "./token-auth.js";
import { TokenCache, type TokenSource } from "./token-cache.js";
import { oauth2Options, tokenServerAuthOptions } from "./token-options.js";

export const authOptions = z.discriminatedUnion("type", [
  bearerOptions,
  basicOptions,
  apiKeyOptions,
  oauth2Options,
  sessionOptions,
  awsOptions,
  tokenServerAuthOptions,
  moduleOptions,
]);

export type AuthOptions = z.infer<typeof authOptions>;
type TokenOptions = Extract<AuthOptions, { type: "oauth2" | "session" | "token_server" }>;

export function fetchesTokens(options: AuthOptions): options is TokenOptions {
  return options.type === "oauth2" || options.type === "session" || options.type === "token_server";
}

/** `tls` is the request's. Nothing is fetched before the first call. */
export async function createAuth(
  options: AuthOptions,
  tls: TlsOptions | undefined,
  context: AuthContext,
): Promise<AuthLayers> {
  if (fetchesTokens(options))
    return new TokenAuth(new TokenCache(await tokenSource({ tls, ...options }, context), context), context);
  const following = <Options>(given: Options, make: (present: Options) => Auth): AuthLayers => {
    const auth = derived([context.secrets.liveTree(given)], make);
    return asLayers(auth.reread ? { sign: (request) => auth().sign(request) } : auth(), auth);
  };
  switch (options.type) {
    case "bearer":
      return following(options, bearer);
    case "basic": {
      const hide = context.secrets.rotating();
      return following(options, (present) => basic(present, hide));
    }
    case "api_key":
      return following(options, apiKey);
    case "aws_sigv4":
      return (await import("./aws-sigv4.js")).awsAuth(options, context);
    case "module":
      return asLayers(await loadModule<Auth>(options, "auth", context));
  }
}

/** Token sources bring in undici, so they are imported on use. */
export async function tokenSource(options: TokenOptions, context: AuthContext): Promise<TokenSource> {
  switch (options.type) {
    case "oauth2":
      return (await import("./oauth2.js")).oauth2Source(options, context);
    case "session":
      return (await import("./session.js")).sessionSource(options, context);
    case "token_server":
      return (await import("./token-server.js")).tokenServerSource(options, context);
  }
}

/** Where an auth gets its tokens, if it does. Throws a UsageError for a private key that cannot sign. */
export function tokenUrlOf(
  options: AuthOptions | undefined,
  context: Pick<AuthContext, "baseDir" | "secrets">,
): string | undefined {
  if (options?.type === "oauth2") return readClient(options, context).tokenUrl;
  return options?.type === "session" ? options.login.url : options?.type === "token_server" ? options.url : undefined;
}
