// Follows a list's pages. ../paging has the config keys, and finds a page's items and the next page's request.

import { RowError } from "../../core/errors.js";
import type { Json } from "../../core/json.js";
import type { CallContext } from "../context.js";
import { CallError, echoedIn, type HttpRequest, type HttpResponse, type Middleware, type Send } from "../exchange.js";
import { haveIds, ItemList, identityOf } from "../paging/item-list.js";
import { itemsReader } from "../paging/items.js";
import { type Following, nextPage, withPosition } from "../paging/next-page.js";
import type { PagingOptions } from "../paging/options.js";
import { printBody, responseJson } from "../response-json.js";
import { scopeOf } from "../response-value.js";
import { rowError } from "../rules/explain.js";
import { bodyText, tooLarge } from "../transport/content.js";

const IGNORED =
  "each page has only the items of page 1. Check paginate.param, or say where the list ends with paginate.while.";
const NO_IDS =
  "a used cursor brought nothing new twice, so those pages were dropped and the list ended. Its items have no id, so they may be equal by chance. Say where it ends with paginate.while.";
/** How an API refuses a cursor that it does not know. */
const BAD_CURSOR = [400, 404, 410, 422];

/** Gathers the items of all pages into one JSON list. Each page is retried by itself, and has its own Idempotency-Key. */
export function paginate(options: PagingOptions, maxBytes: number, context: CallContext): Middleware {
  const { judge, secrets, log } = context;
  const [itemsOf, nextOf] = [itemsReader(options.items, context), nextPage(options, context)];
  const warned = new Set<string>();

  function warnOnce(warning: string): void {
    if (!warned.has(warning)) log("warn", `paginate: ${warning}`);
    warned.add(warning);
  }

  /** Adds a page's items to the list, and gives the next page's request. */
  function take(list: ItemList, sent: Following, response: HttpResponse, number: number): Following | undefined {
    const { request } = sent;
    list.bytes += response.body.length;
    if (list.bytes > maxBytes) throw tooLarge(maxBytes, response.status);
    const body = hasContent(response) ? bodyOf(request, response) : undefined;
    const items = body === undefined ? [] : itemsOf(body, list.items.length > 0);
    list.add(request, response.body, items);
    for (const value of echoedIn(response, secrets)) list.echoed.add(value);
    const following = nextOf({ request, response, body, items, number, itemsSoFar: list.items.length });
    if (!following) return undefined;
    if ("start" in options) {
      // Past the end, some APIs give their last page again. One copy is no proof, since new items can shift a list by a page.
      list.countRepeat(list.isCopy);
      return list.repeats >= 2 && haveIds(items) ? endAtRepeats(list, number) : following;
    }
    const isUsed = list.hasSent(following.request);
    const isSame = isUsed && identityOf(following.request) === identityOf(request);
    if (isSame && items.length === 0) return undefined;
    // An API that means 0 as the end starts again when it is sent. Its first page may have changed meanwhile.
    const restarts = !!sent.mayBeEnd && items.length > 0 && ((isUsed && !isSame) || !list.latestIsNew());
    // A used cursor that brings new items is a position that the server keeps, as Elasticsearch's scroll_id is.
    list.countRepeat(restarts || (isUsed && !list.latestIsNew()));
    if (restarts) return void list.dropRepeats();
    if (list.repeats < (haveIds(items) ? 1 : 2)) return isUsed ? { request: following.request } : following;
    if (items.length > 0 && !haveIds(items) && list.repeats < number - 1) warnOnce(NO_IDS);
    return endAtRepeats(list, number);
  }

  /** A list that never got past page 1 may be whole, or the API may ignore the parameter. */
  function endAtRepeats(list: ItemList, number: number): undefined {
    list.dropRepeats();
    if (list.repeats < number - 1 || !("param" in options)) return;
    const saysMore = "start" in options || options.while !== undefined;
    if (saysMore && options.on_limit === "fail") throw new RowError("response", IGNORED);
    warnOnce(IGNORED);
  }

  async function gather(first: HttpRequest, next: Send): Promise<HttpResponse> {
    const list = new ItemList();
    let sent: Following = { request: "start" in options ? withPosition(first, options, options.start) : first };
    let head: HttpResponse | undefined;
    let followsLogged = false;
    for (let number = 1; ; number++) {
      let response: HttpResponse | undefined;
      let following: Following | undefined;
      const { request } = sent;
      try {
        response = await next(request);
        const verdict = judge(request, response);
        if (response.failure || verdict.action !== "ok") {
          if (number === 1) return response;
          if (head && sent.mayBeEnd && BAD_CURSOR.includes(response.status)) return joined(head, list);
          // A cursor from the answer log may have expired since the kill.
          if (followsLogged && BAD_CURSOR.includes(response.status))
            return gather({ ...first, startsOver: true }, next);
          throw response.failure ?? rowError(response, verdict, secrets);
        }
        followsLogged = !!response.isLogged;
        if (response.status >= 300 && number === 1) return response;
        if (hasContent(response) || !head) head = response;
        following = take(list, sent, response, number);
      } catch (error) {
        const last = response ?? head;
        if (!(error instanceof RowError) || !last) throw error;
        const failure = onPage(number, error);
        // With no item to keep, the page itself says more.
        return response && list.items.length === 0 ? { ...response, failure } : joined(last, list, failure);
      }
      if (!following) return joined(head, list);
      if (number === options.max_pages) {
        if (!("start" in options)) list.dropRepeats();
        return joined(head, list, options.on_limit === "fail" ? tooMany(number, list) : undefined);
      }
      const headers = {
        ...following.request.headers,
        "idempotency-key": `${first.headers["idempotency-key"]}.${number + 1}`,
      };
      // The row has made a call already, so a drain lets it finish.
      sent = { ...following, request: { ...following.request, headers, signal: first.slot.cutOff } };
    }
  }

  return gather;
}

function hasContent({ status, body }: HttpResponse): boolean {
  return status < 300 && body.length > 0;
}

/** Shares one parse with the rules and the expressions. A body that has none is parsed again, for the error. */
function bodyOf(request: HttpRequest, response: HttpResponse): Json {
  scopeOf(request, response);
  return response.value?.body ?? responseJson(bodyText(response));
}

/** The copy keeps the page's verdict, so the rules never see the list. */
function joined(page: HttpResponse, list: ItemList, failure?: RowError): HttpResponse {
  const headers = { ...page.headers, "content-type": "application/json", "content-length": undefined };
  const body = Buffer.from(printBody(list.items));
  return {
    ...page,
    headers,
    body,
    echoed: [...list.echoed, ...(page.echoed ?? [])],
    value: undefined,
    cutShort: undefined,
    failure,
  };
}

function onPage(number: number, error: RowError): RowError {
  const message = `page ${number}: ${error.message}`;
  if (error instanceof CallError) return new CallError(error.kind, message, error.details);
  return new RowError(error.kind, message);
}

function tooMany(pages: number, { emptyPages: empty, repeats }: ItemList): RowError {
  let hint = "";
  if (repeats > 1)
    hint = `. The last ${repeats + 1} were equal. Check paginate.param, or say where the list ends with paginate.while`;
  if (empty > 1) hint = `. The last ${empty} were empty. If an empty page is the end, say so with paginate.while`;
  return new RowError("too_large", `page ${pages + 1}: there are more pages than paginate.max_pages (${pages})${hint}`);
}
