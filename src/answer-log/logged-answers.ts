// The entry of one answer that a row has gone on from: a page, or an earlier request of a list. Its key is a hash of the
// request. Its value is `Head` as a line of JSON, and then the body. A row's next request follows from the row and its
// earlier answers, so a row that gets these back makes the same requests up to the first that has no answer.

import { isUtf8 } from "node:buffer";
import { hash } from "node:crypto";
import { mapLeaves } from "../config/tree.js";
import { REDACTED } from "../core/secrets.js";
import type { CallContext } from "../http/context.js";
import type { HttpRequest, HttpResponse, Middleware } from "../http/exchange.js";
import { isHashedHeader } from "../http/request/hashed-request.js";
import { bodyText } from "../http/transport/content.js";
import type { AnswerLog } from "./answer-log.js";
import { CredentialMarks } from "./credential-marks.js";

/** A row that logs in by a request of its own has other values for these in each run. */
const LOGIN_HEADERS = ["authorization", "cookie"];

interface Head extends Pick<HttpResponse, "status" | "statusText" | "headers" | "from"> {
  /** The calls that this answer took. */
  attempts: number;
  hasMarks?: boolean;
}

export interface AnswerSettings {
  /** A digest of the settings that change the request below this layer. */
  digest: string;
  /** The config reads Set-Cookie, which the log never holds. */
  readsCookies: boolean;
}

/** Answers a request from the log, or else logs its answer. Only a success is logged, since any other answer ends its row. */
export function loggedAnswers(log: AnswerLog, settings: AnswerSettings, { judge, secrets }: CallContext): Middleware {
  const ofKeys = new CredentialMarks(secrets.written);
  const marks = new CredentialMarks([...secrets.written, ...secrets.texts]);
  const mapTexts = (head: Head, map: (text: string) => string): Head =>
    mapLeaves(head, [], (leaf: unknown) => (typeof leaf === "string" ? map(leaf) : leaf)) as Head;

  function keyOf({ method, origin, path, headers, body }: HttpRequest, rowId: string): string {
    const isKept = (name: string): boolean =>
      name === "idempotency-key" || (isHashedHeader(name) && !LOGIN_HEADERS.includes(name));
    const lines = Object.keys(headers).flatMap((name) => (isKept(name) ? `${name}: ${headers[name]}` : []));
    const text = [settings.digest, rowId, method, origin + path, ...lines.sort(), "", body?.toString("latin1")];
    return hash("sha256", ofKeys.cut(text.join("\n")), "base64url");
  }

  /** Undefined if the answer cannot be kept without a credential. */
  function encode(response: HttpResponse, attempts: number): [Head, string | Buffer] | undefined {
    const { status, statusText, from, body } = response;
    const hasCookies = response.headers["set-cookie"] !== undefined;
    if (hasCookies && settings.readsCookies) return undefined;
    const headers = hasCookies ? { ...response.headers, "set-cookie": REDACTED } : response.headers;
    const head: Head = { status, statusText, headers, from, attempts };
    if (!secrets.hasCredentials) return [head, body];
    const holdsCredential = (own: Head, text: string): boolean =>
      secrets.credentialsIn(`${JSON.stringify(own)} ${text}`).length > 0;
    const text = bodyText(response) ?? body.toString("latin1");
    if (!holdsCredential(head, text)) return [head, body];
    if (!isUtf8(body) || body.includes(0)) return undefined;
    const cut = (given: string): string => marks.cut(given);
    const marked = [{ ...mapTexts(head, cut), hasMarks: true }, cut(body.toString())] as [Head, string];
    return holdsCredential(...marked) ? undefined : marked;
  }

  function decode(value: Buffer): (Head & HttpResponse) | undefined {
    const end = value.indexOf("\n");
    const [head, body] = [JSON.parse(value.toString("utf8", 0, end)) as Head, value.subarray(end + 1)];
    if (!head.hasMarks) return { ...head, body };
    try {
      return { ...mapTexts(head, (text) => marks.fill(text)), body: Buffer.from(marks.fill(body.toString())) };
    } catch {
      return undefined;
    }
  }

  const isSuccess = (request: HttpRequest, response: HttpResponse): boolean =>
    judge(request, response).action === "ok" && !response.failure;

  return async (request, next) => {
    const { task, callStats } = request;
    if (!task) return next(request);
    const key = keyOf(request, task.key ?? task.id);
    const value = log.hasInherited && !request.startsOver ? log.find(key) : undefined;
    const logged = value && decode(value);
    // The rules may have changed since the answer was logged.
    if (logged && isSuccess(request, logged)) {
      callStats.attempts += logged.attempts;
      log.countReused("earlier_answers");
      return { ...logged, isLogged: true };
    }
    const attemptsBefore = callStats.attempts;
    const response = await next(request);
    const [head, body] = (isSuccess(request, response) && encode(response, callStats.attempts - attemptsBefore)) || [];
    const { partition, row } = task;
    if (head)
      log.add("answer", {
        partition,
        offset: row.offset,
        key,
        common: "",
        text: `${JSON.stringify(head)}\n`,
        rest: body,
      });
    return response;
  };
}
