import type { Json } from "../core/json.js";
import { VERSION } from "../core/version.js";
import { ACCEPT_ENCODING } from "./content.js";
import type { HttpRequest } from "./exchange.js";
import type { RequestOptions } from "./options.js";
import { bodyTemplate } from "./template/body.js";
import { headersTemplate } from "./template/headers.js";
import { urlTemplate } from "./template/url.js";

export type RequestContent = Pick<HttpRequest, "method" | "origin" | "path" | "headers" | "body">;

export interface RequestBuilder {
  origin: string;
  required: string[];
  optional: string[];
  build(fields: Json, rowText: string, idempotencyKey: string): RequestContent;
}

/** Compiles a request's templates. A header in the config replaces one that would be added. */
export function requestBuilder(options: RequestOptions): RequestBuilder {
  const { method } = options;
  const url = urlTemplate(options.url);
  const configured = headersTemplate(options.headers);
  const body = options.body === undefined ? undefined : bodyTemplate(options.body);
  const userAgent = `rowcall/${VERSION}`;
  return {
    origin: url.origin,
    required: [...url.required, ...configured.required, ...(body?.required ?? [])],
    optional: url.optional,
    build(fields, rowText, idempotencyKey) {
      const { origin, path } = url.render(fields);
      const headers: HttpRequest["headers"] = configured.render(fields);
      headers["idempotency-key"] ??= idempotencyKey;
      headers["user-agent"] ??= userAgent;
      headers["accept-encoding"] ??= ACCEPT_ENCODING;
      if (body) headers["content-type"] ??= body.contentType;
      return { method, origin, path, headers, body: body?.render(fields, rowText) };
    },
  };
}
