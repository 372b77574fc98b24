// A request is rendered and hashed with the credentials that the config had at its start. Just before it leaves, those in
// its URL, headers and body are replaced by the present ones.

import { mapLeaves, type Path } from "../../config/tree.js";
import { derived, type Live } from "../../core/files/live-files.js";
import { formEncoded, type Secrets } from "../../core/secrets.js";
import type { HttpRequest } from "../exchange.js";
import { headerValue } from "./headers.js";
import type { RequestOptions } from "./options.js";
import type { RequestBuilder } from "./request-builder.js";
import { fixedTexts } from "./text.js";
import { parseUriTemplate } from "./uri-template.js";

export type Rewrite = (request: HttpRequest) => HttpRequest;
type Replace = (text: string) => string;

/** A link to the next page may repeat a credential that has been replaced since. */
const FORMER_KEPT = 4;

/** One for each value of the request that holds a credential from a file. */
export function rewrites(options: RequestOptions, builder: RequestBuilder, secrets: Secrets): Live<Rewrite>[] {
  const found: Live<Rewrite>[] = [];
  function follow(
    value: string,
    key: string,
    piecesOf: (text: string) => string[],
    apply: (to: Replace) => Rewrite,
  ): void {
    const live = secrets.live(value, key);
    if (!live.reread) return;
    const first = piecesOf(value);
    let former: string[][] = [];
    found.push(
      derived([live], (text) => {
        const present = piecesOf(text);
        if (present.length !== first.length) throw new Error("a credential cannot add a placeholder");
        const rewrite = apply(replacer([first, ...former], present));
        former = [present, ...former].slice(0, FORMER_KEPT);
        return rewrite;
      }),
    );
  }
  const header = (name: string, value: string, key: string, piecesOf: (text: string) => string[]): void => {
    const lower = name.toLowerCase();
    const sent = (text: string): string[] => piecesOf(text).map((piece) => headerValue(name, piece));
    follow(value, key, sent, (replace) => (request) => {
      const old = request.headers[lower];
      return typeof old === "string" ? { ...request, headers: { ...request.headers, [lower]: replace(old) } } : request;
    });
  };

  const { url, headers, body, middleware } = options;
  if (url) follow(url, "url", urlPieces(url), (replace) => (request) => ({ ...request, path: replace(request.path) }));
  for (const [name, value] of Object.entries(headers)) header(name, value, `headers.${name}`, fixedTexts);
  for (const layer of middleware)
    if (layer.type === "headers")
      for (const [name, value] of Object.entries(layer.set)) header(name, value, `set.${name}`, (text) => [text]);
  mapLeaves(body, ["body"], (leaf, path) => {
    if (typeof leaf !== "string") return;
    const piecesOf = (text: string): string[] => bodyPieces(fixedTexts(text), path, builder.body?.format);
    follow(
      leaf,
      path.join("."),
      piecesOf,
      (replace) => (request) =>
        typeof request.body === "string" ? { ...request, body: replace(request.body) } : request,
    );
  });
  return found;
}

/** The first piece begins with the field's name, so that the same text in a row's data is left alone. */
function bodyPieces(texts: string[], path: Path, format: string | undefined): string[] {
  const name = path.length > 1 ? path.at(-1) : undefined;
  if (format !== "json" && format !== "form") return texts;
  const isFormField = format === "form" && (path.length === 2 || (path.length === 3 && typeof name === "number"));
  if (isFormField) return texts.map((text, n) => (n === 0 ? `${formEncoded(`${path[1]}`)}=` : "") + formEncoded(text));
  const opening = typeof name === "string" ? `${JSON.stringify(name)}:"` : '"';
  const inJson = texts.map((text, n) => (n === 0 ? opening : "") + JSON.stringify(text).slice(1, -1));
  return format === "form" ? inJson.map(formEncoded) : inJson;
}

/** Each parameter is a piece of its own, because paging may put them in another order. */
function urlPieces(first: string): (url: string) => string[] {
  const originOf = (url: string): string => /^https?:\/\/[^/?#{]*/i.exec(url)?.[0] ?? "";
  return (url) => {
    if (originOf(url) !== originOf(first)) throw new Error("a credential cannot change the host");
    const parts = parseUriTemplate(url.slice(originOf(url).length));
    return parts.flatMap((part) => (typeof part === "string" ? part.split(/[?&]/) : []));
  };
}

function replacer(former: string[][], present: string[]): Replace {
  const swaps = present.flatMap((piece, n) => {
    const olds = [...new Set(former.map((pieces) => pieces[n] ?? ""))];
    if (olds.every((old) => old === piece)) return [];
    // The present text is looked for too, so that no former text is found inside it.
    return { piece, patterns: [...new Set([...olds, piece])].filter(Boolean).sort((a, b) => b.length - a.length) };
  });
  return (text) =>
    swaps.reduce((whole, { piece, patterns }) => {
      const old = patterns.find((pattern) => whole.includes(pattern));
      return old === undefined ? whole : whole.replace(old, () => piece);
    }, text);
}
