// Logs in with a request from the config, and takes a token or cookies from the answer.

import { randomUUID } from "node:crypto";
import { type FatalError, RowError } from "../../core/errors.js";
import { derived } from "../../core/files/live-files.js";
import { type Json, printJson, textOf } from "../../core/json.js";
import { ConfiguredExpression } from "../../expr/configured.js";
import { type HttpResponse, headerOf, type RequestContent } from "../exchange.js";
import { formText } from "../request/body.js";
import { headerValue } from "../request/headers.js";
import { targetOf } from "../request/origins.js";
import { scopeOf } from "../response-value.js";
import { bodyText } from "../transport/content.js";
import { CookieJar, cookieHider } from "./cookie-jar.js";
import { lifetimeMs } from "./lifetime.js";
import type { SessionOptions } from "./session-options.js";
import type { Token, TokenSource } from "./token-cache.js";
import { FORM, type TokenContext, TokenEndpoint } from "./token-endpoint.js";

const MAX_REDIRECTS = 5;
const PASSWORD_FIELD = /<input\s[^<>]{0,500}type=["']?password/i;

export function sessionSource(options: SessionOptions, context: TokenContext): TokenSource {
  const { login, header, csrf } = options;
  const endpoint = new TokenEndpoint("the login", login.url, options.tls, context);
  const firstRequest = derived([context.secrets.liveTree(login)], loginRequest);
  const usesCookies = options.cookies ?? !options.token;
  const hideCookie = cookieHider(context.secrets);
  const [tokenIn, expiryIn, successIn] = [
    reader("token", options.token),
    reader("expires", options.expires),
    reader("login.success", login.success),
  ];

  /** Follows redirects within the login's origin, since a form login often sets its cookie on one. */
  async function logIn(
    first: RequestContent,
  ): Promise<{ responses: HttpResponse[]; cookies: string[]; jar: CookieJar; path: string }> {
    const [responses, cookies, jar] = [[] as HttpResponse[], [] as string[], new CookieJar(hideCookie)];
    for (let request = first; ; ) {
      const headers = { ...request.headers };
      jar.addTo(headers, request.path);
      const response = await endpoint.send({ ...request, headers });
      const lines = [response.headers["set-cookie"] ?? []].flat();
      jar.update(lines, 0);
      cookies.push(...lines);
      responses.push(response);
      const { status } = response;
      const location = status > 300 && status <= 308 ? headerOf(response, "location") : undefined;
      const target = location === undefined ? undefined : targetOf(location, request);
      if (target?.origin !== first.origin) return { responses, cookies, jar, path: request.path };
      if (responses.length > MAX_REDIRECTS)
        throw endpoint.refusal(`redirects more than ${MAX_REDIRECTS} times`, response);
      const { "content-type": _, ...withoutType } = request.headers;
      request =
        status >= 307 ? { ...request, ...target } : { method: "GET", ...target, headers: withoutType, body: undefined };
    }
  }

  async function fetch(first: RequestContent): Promise<Token> {
    const { responses, cookies, jar, path } = await logIn(first);
    const last = responses.at(-1) as HttpResponse;
    const refusal = (problem: string, advice: string): FatalError => {
      const elsewhere = last.status > 300 && last.status < 400 ? " A redirect to another origin is not followed." : "";
      return endpoint.refusal(problem, last, advice + elsewhere);
    };
    // The page that a good login leads to need not exist.
    const isRefused = last.status >= 400 && !(last.status === 404 && responses.length > 1);
    const showsForm = path.split("?")[0] === first.path.split("?")[0] && PASSWORD_FIELD.test(bodyText(last) ?? "");
    if (login.success ? successIn(last) !== true : isRefused || showsForm)
      throw refusal(showsForm ? "shows its form again" : "is refused", "Check the credentials in auth.login.");

    const answer = responses.find((response) => textOf(tokenIn(response) ?? "") !== "") ?? last;
    const token = tokenIn(answer) ?? "";
    const value = typeof token === "boolean" || Array.isArray(token) ? "" : textOf(token).trim();
    if (options.token && !/^[!-z|~][ -~]*$/.test(value))
      throw refusal("gave no token", `Check the credentials, and that ${options.token} is the token's text.`);
    if (usesCookies && jar.isEmpty)
      throw refusal("set no cookie", 'Check the credentials. If the answer holds a token, name it with "token".');
    if (csrf && !cookies.some((line) => line.startsWith(`${csrf.cookie}=`)))
      context.log("warn", `auth.csrf: the login set no cookie "${csrf.cookie}", so calls may lack ${csrf.header}`);
    const statedMs = lifetimeMs(expiryIn(answer), answer);
    if (options.expires && statedMs === undefined)
      context.log("warn", `auth.expires: ${options.expires} gives neither seconds nor a time, so it is ignored`);

    const headers = value ? { [header?.toLowerCase() ?? "authorization"]: header ? value : `Bearer ${value}` } : {};
    return {
      // Of "Token abc", an API may echo abc alone.
      value: value.replace(/^[A-Za-z]+ +/, "") || randomUUID(),
      lifetimeMs: statedMs ?? options.lifetime ?? Number.POSITIVE_INFINITY,
      session: {
        headers,
        cookies: usesCookies ? cookies : undefined,
        csrf,
        loginUrl: first.origin + first.path.split("?")[0],
      },
    };
  }

  return endpoint.following(firstRequest, fetch);
}

function loginRequest(login: SessionOptions["login"]): RequestContent {
  const target = targetOf(login.url);
  if (!target) throw new Error("the login's URL is not valid");
  const { body, method = body === undefined ? "GET" : "POST" } = login;
  const headers = Object.fromEntries(
    Object.entries(login.headers).map(([name, value]) => [name.toLowerCase(), headerValue(name, String(value))]),
  );
  headers.accept ??= "application/json, */*;q=0.5";
  if (body === undefined) return { method, ...target, headers, body };
  const isForm = login.body_format ? login.body_format === "form" : !!headers["content-type"]?.includes(FORM);
  headers["content-type"] ??= isForm ? FORM : "application/json";
  return { method, ...target, headers, body: typeof body === "string" ? body : (isForm ? formText : printJson)(body) };
}

/** An expression that fails on a login's answer gives null, so that the refusal quotes the server and fails no row. */
function reader(key: string, source: string | undefined): (response: HttpResponse) => Json {
  const expression = source === undefined ? undefined : new ConfiguredExpression(["auth", key], source);
  return (response) => {
    try {
      return expression?.evaluate(scopeOf({}, response)) ?? null;
    } catch (error) {
      if (error instanceof RowError) return null;
      throw error;
    }
  };
}
