import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { FatalError, messageOf, UsageError } from "../../core/errors.js";
import { replaceFile } from "../../core/files/data-files.js";
import { derived } from "../../core/files/live-files.js";
import { formEncoded } from "../../core/secrets.js";
import { basicHeader } from "./fixed.js";
import { keyHiders, type OAuth2Client, readClient } from "./signing-key.js";
import type { Token, TokenSource } from "./token-cache.js";
import { type TokenContext, TokenEndpoint } from "./token-endpoint.js";
import { grantOf, type OAuth2Options } from "./token-options.js";

const JWT_GRANT = "urn:ietf:params:oauth:grant-type:jwt-bearer";
const JWT_CLIENT = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const CREDENTIALS = [
  "client_secret",
  "password",
  "refresh_token",
  "refresh_token_file",
  "private_key",
  "private_key_file",
] as const;

interface Credentials {
  options: OAuth2Options;
  client: OAuth2Client;
}

export function oauth2Source(written: OAuth2Options, context: TokenContext): TokenSource {
  const { log, secrets, baseDir } = context;
  const hiders = keyHiders(secrets);
  const keyFile = written.private_key_file && secrets.files.follow(resolve(baseDir, written.private_key_file), "");
  const credentials = derived(
    [secrets.liveTree(written), keyFile || (() => "")],
    (options, _): Credentials => ({
      options,
      client: readClient(options, context, hiders),
    }),
  );
  const grant = grantOf(written);
  const { tokenUrl } = credentials().client;
  const endpoint = new TokenEndpoint("the token endpoint", tokenUrl, written.tls, context);
  const [hide, hideLogin] = [secrets.rotating(), secrets.rotating()];
  const file = written.refresh_token_file && resolve(baseDir, written.refresh_token_file);
  const given = file ? derived([secrets.files.follow(file, readRefreshToken(file))], (text) => text.trim()) : undefined;
  let lastGiven = given?.() ?? written.refresh_token;
  let refreshToken = lastGiven;
  if (refreshToken) hide(refreshToken);
  const names = CREDENTIALS.filter((key) => written[key] !== undefined);
  const named = names.map((key) => `"${key}"`).join(" and ") || '"client_id"';

  async function ask({ options, client }: Credentials, form: Record<string, string | undefined>): Promise<Token> {
    const { client_secret, audience } = options;
    const { clientId: client_id, assert } = client;
    // RFC 6749, section 2.3.1: both parts are form-encoded before they are joined.
    const inHeader = client_secret !== undefined && options.client_auth === "basic";
    const authorization = inHeader
      ? basicHeader(formEncoded(client_id), formEncoded(client_secret), hideLogin)
      : undefined;
    const signsClient = options.client_auth === "private_key_jwt";
    // A JWT grant names the client by itself.
    const namesClient = !inHeader && (grant !== "jwt_bearer" || signsClient || client_secret !== undefined);
    const scope = options.scope?.join(" ");
    const common = { ...options.params, scope, audience, ...(namesClient && { client_id, client_secret }) };
    const proof = signsClient && {
      client_assertion_type: JWT_CLIENT,
      client_assertion: assert?.({ sub: client_id, aud: tokenUrl }),
    };
    const token = await endpoint.post({ ...common, ...proof, ...form }, authorization, named);
    const next = token.fields.refresh_token;
    if (typeof next === "string" && next && next !== refreshToken && ["password", "refresh_token"].includes(grant)) {
      refreshToken = next;
      hide(refreshToken);
      if (file) keep(file, refreshToken);
    }
    return token;
  }

  function keep(path: string, value: string): void {
    try {
      replaceFile(path, `${value}\n`, 0o600);
      given?.reread?.();
      lastGiven = value;
    } catch (error) {
      log("error", `cannot keep the new refresh token, which the next run will need: ${messageOf(error)}`);
    }
  }

  return endpoint.following(
    derived([credentials, given ?? (() => "")], (present, _) => ({ ...present })),
    async (present) => {
      const { options, client } = present;
      const { username, password, audience } = options;
      if (grant === "client_credentials") return ask(present, { grant_type: grant });
      if (grant === "jwt_bearer") {
        const { isGoogle, assert, clientId } = client;
        const scope = options.scope?.join(" ");
        // Google reads the scope from the JWT, and takes `sub` as a user to impersonate. RFC 7523 always wants a `sub`.
        const sub = options.subject ?? (isGoogle ? undefined : clientId);
        const assertion = assert?.({ sub, aud: audience ?? tokenUrl, scope });
        return ask(present, {
          grant_type: JWT_GRANT,
          assertion,
          audience: undefined,
          scope: isGoogle ? undefined : scope,
        });
      }
      // A refresh token that the user has replaced goes before one that the provider gave.
      const nowGiven = given?.() ?? options.refresh_token;
      if (nowGiven && nowGiven !== lastGiven) {
        [refreshToken, lastGiven] = [nowGiven, nowGiven];
        hide(nowGiven);
      }
      const byPassword = (): Promise<Token> => ask(present, { grant_type: "password", username, password });
      if (!refreshToken) return byPassword();
      return ask(present, { grant_type: "refresh_token", refresh_token: refreshToken }).catch((error) => {
        if (grant !== "password" || !(error instanceof FatalError)) throw error;
        return byPassword();
      });
    },
  );
}

function readRefreshToken(path: string): string {
  try {
    const value = readFileSync(path, "utf8").trim();
    if (value) return value;
    throw new Error(`${path} is empty`);
  } catch (error) {
    throw new UsageError(`cannot read refresh_token_file: ${messageOf(error)}`);
  }
}
