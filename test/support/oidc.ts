import { createServer } from "node:http";
import Provider from "oidc-provider";
import { onTestFinished } from "vitest";
import { startApi } from "./api.js";
import { jsonLines, spawnCli, tempDir } from "./project.js";
import { until } from "./wait.js";

export const CLIENT = { client_id: "rowcall", client_secret: "a+b/c= s3cret" };
export const USER = { username: "ada", password: "pass w0rd+s3cret" };

/**
 * A real OAuth2 provider, and an API that takes only its live tokens. It lacks the password grant, which is added.
 * The first `shortTokens` tokens say that they last 0.4 s. They stay valid, so that a busy machine cannot outlast them.
 */
export async function startOidc({
  shortTokens = 0,
  revokesOld = false,
  inBody = false,
  client: own = {},
  handler = () => undefined,
} = {}) {
  const ttl = 3600;
  const server = createServer();
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => void server.close().closeAllConnections());
  const issuer = `http://127.0.0.1:${server.address().port}`;
  const client = {
    ...CLIENT,
    grant_types: ["client_credentials", "password", "refresh_token"],
    response_types: [],
    redirect_uris: [],
    scope: "offline_access read write",
    token_endpoint_auth_method: inBody ? "client_secret_post" : "client_secret_basic",
    ...own,
  };
  const provider = new Provider(issuer, {
    clients: [client],
    scopes: ["offline_access", "read", "write"],
    features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false } },
    ttl: { ClientCredentials: ttl, AccessToken: ttl, RefreshToken: 3600, Grant: 3600 },
    rotateRefreshToken: true,
    findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
    cookies: { keys: ["test"] },
  });

  async function logIn() {
    const grant = new provider.Grant({ accountId: USER.username, clientId: CLIENT.client_id });
    grant.addOIDCScope("offline_access read");
    const owner = {
      accountId: USER.username,
      client: await provider.Client.find(CLIENT.client_id),
      grantId: await grant.save(),
      gty: "password",
    };
    return {
      access_token: await new provider.AccessToken({ ...owner, scope: "read" }).save(),
      refresh_token: await new provider.RefreshToken({ ...owner, scope: "offline_access read" }).save(),
    };
  }
  const passwordGrant = async (context) => {
    const { username, password } = context.oidc.params;
    const known = username === USER.username && password === USER.password;
    context.status = known ? 200 : 400;
    context.body = known ? { ...(await logIn()), token_type: "Bearer", expires_in: ttl } : { error: "invalid_grant" };
  };
  provider.registerGrantType("password", passwordGrant, ["username", "password", "scope"]);

  const oidc = { token_url: `${issuer}/token`, issued: [], forms: [], refused: 0, logIn, revoked: new Set() };
  provider.use(async (context, next) => {
    await next();
    if (!context.body?.access_token) return;
    if (revokesOld) for (const token of oidc.issued) oidc.revoked.add(token);
    if (oidc.issued.push(context.body.access_token) <= shortTokens) context.body.expires_in = 0.4;
    oidc.forms.push(context.oidc.body);
  });
  server.on("request", provider.callback());

  oidc.api = await startApi(async (call) => {
    const value = call.headers.authorization?.replace("Bearer ", "") ?? "";
    const token = (await provider.ClientCredentials.find(value)) ?? (await provider.AccessToken.find(value));
    const answer = await handler(call);
    if (token && !token.isExpired && !oidc.revoked.has(value))
      return answer ?? { body: { id: call.id, scope: token.scope, echo: value } };
    oidc.refused++;
    return { status: 401 };
  });
  return oidc;
}

/** Runs `rowcall token-server` with this auth. The `auth` that it returns is for the workers. */
export async function startTokenServer(auth, secret = "shared-s3cret-0123456789") {
  const cwd = tempDir({ "tokens.json": JSON.stringify({ auth, secret, port: 0 }) });
  const server = spawnCli(["token-server", "tokens.json"], { cwd });
  const { url } = await until(() => jsonLines(server.stderr).find(({ msg }) => msg === "serving tokens"));
  return { server, url, auth: { type: "token_server", url, secret } };
}
