import { hash, timingSafeEqual } from "node:crypto";
import type { IncomingMessage, RequestListener } from "node:http";
import { FatalError, messageOf } from "../../core/errors.js";
import type { Live } from "../../core/files/live-files.js";
import type { Runtime } from "../../core/runtime.js";
import type { Session, TokenCache, TokenSource } from "./token-cache.js";
import { type TokenContext, TokenEndpoint } from "./token-endpoint.js";
import type { TokenServerAuthOptions } from "./token-options.js";

// Both ends of one exchange: POST /token with the shared secret as a bearer token, answered like an OAuth2 token
// request. The form field `refused` is the SHA-256 of a token that the API has turned down. For a
// session, the answer also has `rowcall_session`.

const MAX_FORM_BYTES = 1024;

function digest(text: string): string {
  return hash("sha256", text);
}

export function tokenServerSource({ url, secret, tls }: TokenServerAuthOptions, context: TokenContext): TokenSource {
  const address = `${url.replace(/(\/token)?\/?$/, "")}/token`;
  const endpoint = new TokenEndpoint("the token server", address, tls, context);
  return endpoint.following(context.secrets.live(secret, "secret"), async (present, refused) => {
    const token = await endpoint.post({ refused: refused && digest(refused) }, `Bearer ${present}`, '"secret"');
    return { ...token, session: token.fields.rowcall_session as unknown as Session | undefined };
  });
}

export function tokenListener(tokens: TokenCache, secret: Live<string>, { clock, log }: Runtime): RequestListener {
  const isKnown = ({ headers }: IncomingMessage): boolean =>
    timingSafeEqual(Buffer.from(digest(headers.authorization ?? "")), Buffer.from(digest(`Bearer ${secret()}`)));

  async function answer(request: IncomingMessage): Promise<[number, object]> {
    if (request.url !== "/token" || request.method !== "POST") return [404, { error: "only POST /token is served" }];
    if (!isKnown(request)) secret.reread?.();
    if (!isKnown(request)) return [401, { error: "the shared secret is wrong" }];
    let form = "";
    for await (const chunk of request) form = (form + chunk).slice(0, MAX_FORM_BYTES);
    const held = tokens.current?.value;
    if (held && new URLSearchParams(form).get("refused") === digest(held)) tokens.refuse(held);
    try {
      let token = tokens.current;
      for (; !token; token = tokens.current) await tokens.fetch();
      // JSON has no infinity, so a token with no expiry gets null.
      const expires_in = (token.expiresAt - clock.now()) / 1000;
      return [200, { access_token: token.value, token_type: "Bearer", expires_in, rowcall_session: token.session }];
    } catch (error) {
      log("warn", messageOf(error));
      // The provider's words may quote the client's secret, so they stay in this log.
      return error instanceof FatalError
        ? [403, { error: "the provider refuses the token server: see its log" }]
        : [503, {}];
    }
  }

  return (request, response) => {
    answer(request).then(
      ([status, body]) =>
        response
          .writeHead(status, { "content-type": "application/json", "cache-control": "no-store" })
          .end(JSON.stringify(body)),
      () => response.destroy(),
    );
  };
}
