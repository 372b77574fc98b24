// A request is rendered and hashed with the credentials that the config had at its start. Just before it leaves, those in
// its URL, headers and body are replaced by the present ones. Only the template's own text is replaced, and never a row's.

import { mapLeaves, type Path } from "../../config/tree.js";
import { RowError } from "../../core/errors.js";
import { derived, type Live } from "../../core/files/live-files.js";
import { isObject, type Json, parseJson, printJson } from "../../core/json.js";
import type { Secrets } from "../../core/secrets.js";
import type { HttpRequest } from "../exchange.js";
import { headerValue } from "./headers.js";
import type { RequestOptions } from "./options.js";
import type { RequestBuilder } from "./request-builder.js";
import { fixedTexts } from "./text.js";
import { parseUriTemplate } from "./uri-template.js";

export type Rewrite = (request: HttpRequest) => HttpRequest;
type Replace = (text: string) => string;

/** Text of a template between its placeholders, with patterns for what must come before and after it. */
interface Piece {
  before: string;
  text: string;
  after: string;
}

/** A link to the next page may repeat a credential that has been replaced since. */
const FORMER_KEPT = 4;

/** One for each value of the request that holds a credential from a file. */
export function rewrites(options: RequestOptions, builder: RequestBuilder, secrets: Secrets): Live<Rewrite>[] {
  const found: Live<Rewrite>[] = [];
  function follow(
    value: string,
    key: string,
    piecesOf: (text: string) => Piece[],
    apply: (request: HttpRequest, replace: Replace) => HttpRequest,
  ): void {
    const live = secrets.live(value, key);
    if (!live.reread) return;
    const first = piecesOf(value);
    let former: Piece[][] = [];
    found.push(
      derived([live], (text): Rewrite => {
        if (text === value && former.length === 0) return (request) => request;
        const present = piecesOf(text);
        if (present.length !== first.length) throw new Error("a credential cannot add a placeholder");
        const replace = replacer([first, ...former], present, key);
        if (key === "url") former = [present, ...former].slice(0, FORMER_KEPT);
        return (request) => apply(request, replace);
      }),
    );
  }
  const header = (name: string, value: string, key: string, textsOf: (text: string) => string[]): void => {
    const lower = name.toLowerCase();
    const piecesOf = (text: string): Piece[] => inOrder(textsOf(text).map((piece) => headerValue(name, piece)));
    follow(value, key, piecesOf, (request, replace) => {
      const old = request.headers[lower];
      return typeof old === "string" ? { ...request, headers: { ...request.headers, [lower]: replace(old) } } : request;
    });
  };

  const { url, headers, body, middleware, batch } = options;
  if (url) follow(url, "url", urlPieces(url), (request, replace) => ({ ...request, path: replace(request.path) }));
  for (const [name, value] of Object.entries(headers)) header(name, value, `headers.${name}`, fixedTexts);
  for (const layer of middleware)
    if (layer.type === "headers")
      for (const [name, value] of Object.entries(layer.set)) header(name, value, `set.${name}`, (text) => [text]);
  mapLeaves(body, [], (leaf, path) => {
    if (typeof leaf !== "string") return;
    const inBody = (text: string, replace: Replace): string => {
      if (builder.body?.format === "text") return replace(text);
      if (builder.body?.format === "form") return inForm(text, path, replace);
      return inJson(text, batch ? [...(batch.wrap ? [batch.wrap] : []), EVERY_ITEM, ...path] : path, replace);
    };
    follow(
      leaf,
      ["body", ...path].join("."),
      (text) => inOrder(fixedTexts(text)),
      (request, replace) =>
        typeof request.body === "string" ? { ...request, body: inBody(request.body, replace) } : request,
    );
  });
  return found;
}

/** In a path, stands for each row of a batch. */
const EVERY_ITEM = -1;

function inJson(text: string, path: Path, replace: Replace): string {
  const visit = (node: Json, [step, ...rest]: Path): Json => {
    if (step === undefined) return typeof node === "string" ? replace(node) : node;
    if (Array.isArray(node))
      return node.map((item, n) => (n === step || step === EVERY_ITEM ? visit(item, rest) : item));
    return isObject(node) && Object.hasOwn(node, step) ? { ...node, [step]: visit(node[step] ?? null, rest) } : node;
  };
  return printJson(visit(parseJson(text), path));
}

/** Follows `formText`: a list repeats its name, and an object goes as JSON. */
function inForm(text: string, path: Path, replace: Replace): string {
  const [name, ...below] = typeof path[0] === "string" ? path : ["value", ...path];
  const [index, ...rest] = typeof below[0] === "number" ? below : [0, ...below];
  const fields = [...new URLSearchParams(text)];
  const field = fields.filter(([own]) => own === name)[Number(index)];
  if (field) field[1] = rest.length > 0 ? inJson(field[1], rest, replace) : replace(field[1]);
  return new URLSearchParams(fields).toString();
}

function inOrder(texts: string[]): Piece[] {
  return texts.map((text, n) => ({ before: n === 0 ? "^" : "", text, after: n === texts.length - 1 ? "$" : "" }));
}

/** Each parameter is a piece of its own, because paging may put them in another order. */
function urlPieces(first: string): (url: string) => Piece[] {
  const originOf = (url: string): string => /^https?:\/\/[^/?#{]*/i.exec(url)?.[0] ?? "";
  return (url) => {
    if (originOf(url) !== originOf(first)) throw new Error("a credential cannot change the host");
    const parts = parseUriTemplate(url.slice(originOf(url).length));
    return parts.flatMap((part, at) =>
      (typeof part === "string" ? part.split(/[?&]/) : []).map((text, n, texts) => ({
        before: n > 0 ? "(?<=[?&])" : at === 0 ? "^" : "",
        text,
        after: n < texts.length - 1 || at === parts.length - 1 ? "(?=[?&]|$)" : "",
      })),
    );
  };
}

function replacer(former: Piece[][], present: Piece[], key: string): Replace {
  const swaps = present.flatMap(({ before, text, after }, n) => {
    const olds = former.flatMap((pieces) => pieces[n]?.text || []).filter((old) => old !== text);
    if (olds.length === 0) return [];
    // A link may have the present text already, and no former text must be found inside that.
    const texts = [...olds, ...(key === "url" ? [text] : [])].sort((a, b) => b.length - a.length);
    const escaped = texts.map((one) => one.replace(/\W/g, "\\$&"));
    return { text, pattern: new RegExp(`${before}(?:${escaped.join("|")})${after}`, "g") };
  });
  return (whole) => {
    const edits = swaps.flatMap(({ text, pattern }) => {
      const [match, another] = [...whole.matchAll(pattern)].filter(([found]) => found !== text);
      if (another)
        throw new RowError(
          "template",
          `the credential in "${key}" has rotated, and the row holds its old value too. Replay the row in a new run`,
        );
      return match ? { start: match.index, end: match.index + match[0].length, text } : [];
    });
    return edits
      .sort((a, b) => b.start - a.start)
      .reduce((edited, { start, end, text }) => edited.slice(0, start) + text + edited.slice(end), whole);
  };
}
