import { messageOf, RowError } from "../core/errors.js";
import { type Json, type JsonObject, textOf } from "../core/json.js";
import type { Scrub, Secrets } from "../core/secrets.js";
import type { ConfiguredExpression } from "../expr/configured.js";
import { ExpressionError, type Scope } from "../expr/expression.js";
import { responseValue } from "../http/response-value.js";
import { mayBeXml, parseXml, XmlLimitError } from "../http/xml/parse-xml.js";
import { CoercionError } from "../types/coerce.js";
import { coerceKeepingExtremes } from "../types/extremes.js";
import { type Field, nullable, type Type } from "../types/type.js";
import type { Result } from "./result.js";
import type { ComputedField } from "./result-schema.js";
import { contextOf } from "./scope.js";
import type { Task } from "./task.js";

const TEXT: Type = { kind: "string" };
/** Under `each`, where no column reads the item, the items are stored whole under this name. */
const ITEM = "item";

export interface ComputedColumn {
  name: string;
  expression: ConfiguredExpression;
  /** The column has a value for each item of `each`. */
  isOfItem: boolean;
  /** A failed row has no value for the column. */
  needsResponse: boolean;
  /** Of one value, in a sink. */
  type: Type;
}

/** Whether the row's calls succeeded. The row may still have failed in a column, which can be corrected with no call. */
export function isAnswered({ ok, error_kind }: Pick<Result, "ok" | "error_kind">): boolean {
  return ok || error_kind === "column";
}

/** `columns` and `each`. They read a result as it is stored, so a run and a later export compute the same values. */
export class ComputedColumns {
  readonly list: ComputedColumn[];
  /** As the sinks store them. A column that reads `item` is a list. */
  readonly fields: ComputedField[];
  private readonly parsesBody: boolean;
  private readonly readsResponses: boolean;

  constructor(
    columns: Pick<ComputedColumn, "name" | "expression">[],
    readonly each: ConfiguredExpression | undefined,
    private readonly requestNames: string[],
    /** Removes the secrets from a column's text. */
    readonly scrub: Scrub,
  ) {
    const readsResponse = (one?: ConfiguredExpression): boolean =>
      !!(one?.mayRead("response") || one?.mayRead("responses"));
    this.list = columns.map(({ name, expression }) => {
      const isOfItem = expression.mayRead("item");
      const needsResponse = isOfItem || readsResponse(expression);
      return { name, expression, isOfItem, needsResponse, type: expression.type ?? TEXT };
    });
    this.fields = this.list.map(({ name, type, isOfItem, expression }) =>
      fieldOf(name, type, isOfItem, isOfItem ? `${each?.source}\n${expression.source}` : expression.source),
    );
    if (each && !this.list.some(({ isOfItem }) => isOfItem)) this.fields.push(fieldOf(ITEM, TEXT, true, each.source));
    const expressions = [each ?? [], this.list.map(({ expression }) => expression)].flat();
    this.readsResponses = expressions.some((one) => one.mayRead("responses"));
    this.parsesBody = this.readsResponses || expressions.some((one) => one.mayRead("response", "body"));
  }

  /** What the expressions read. `task` must be prepared. A row that is not answered has no response. */
  scopeOf(task: Task, result: Result | undefined, parsedBody?: Json): Scope {
    const scope: Scope = { row: task.fields, record: task.record, response: undefined, item: undefined };
    if (!result || !isAnswered(result)) return scope;
    const { http_status, response_headers, response_body, response_base64 } = result;
    const text = response_base64 ? undefined : response_body;
    if (parsedBody !== undefined)
      scope.response = { status: http_status, headers: response_headers, text: response_body, body: parsedBody };
    else if (http_status !== null)
      scope.response = this.parsesBody
        ? withXmlLimit(responseValue(http_status, response_headers, text))
        : responseValue(http_status, response_headers, text, false);
    if (!this.readsResponses) return scope;
    const heads = contextOf(result).responses ?? {};
    const responses: JsonObject = {};
    for (const [name, body] of Object.entries(result.earlier_responses))
      responses[name] = withXmlLimit(responseValue(heads[name]?.status ?? null, heads[name]?.headers ?? {}, body));
    if (scope.response) responses[this.requestNames.at(-1) ?? ""] = scope.response;
    return { ...scope, responses };
  }

  /** The items of `each`. A list that is missing is empty. Throws a RowError. */
  itemsOf(scope: Scope): Json[] {
    const items = this.each?.evaluate(scope, true) ?? [];
    if (Array.isArray(items)) return items;
    throw (this.each as ConfiguredExpression).rowError("it is not a list");
  }

  /** Adds the columns to a result. A success fails if a column does, and keeps its response and its other columns. */
  fill(task: Task, result: Result, secrets: Secrets, parsedBody?: Json): Result {
    if (!task.fields || task.refusal) return result;
    const scope = this.scopeOf(task, result, parsedBody);
    const answered = isAnswered(result);
    const columns = { ...result.columns };
    let failure: RowError | undefined;
    let items: Json[] | undefined;
    for (const [at, { name }] of this.fields.entries()) {
      const column = this.list[at];
      if (!answered && (column?.needsResponse ?? true)) continue;
      try {
        if (column && !column.isOfItem) columns[name] = stored(column, scope, this.scrub);
        else {
          items ??= this.itemsOf(scope);
          columns[name] = items.map((item) =>
            column ? stored(column, { ...scope, item }, this.scrub) : scrubbed(asText(item), this.scrub),
          );
        }
      } catch (error) {
        if (!(error instanceof RowError)) throw error;
        failure ??= error;
      }
    }
    result.columns = columns;
    if (!answered) return result;
    result.ok = !failure;
    result.error_kind = failure ? failure.kind : null;
    result.error = failure ? secrets.scrub(failure.message).toWellFormed() : null;
    return result;
  }
}

/** XML that is past a bound fails the columns that read it. As a missing body, it would pass for an empty list. */
function withXmlLimit(response: JsonObject): JsonObject {
  const { body, text } = response;
  if (body !== undefined || typeof text !== "string" || !mayBeXml(text)) return response;
  try {
    parseXml(text);
  } catch (error) {
    const get = (): never => {
      throw new ExpressionError(messageOf(error));
    };
    if (error instanceof XmlLimitError) Object.defineProperty(response, "body", { get });
  }
  return response;
}

function fieldOf(name: string, type: Type, isOfItem: boolean, source: string): ComputedField {
  const one: Field = { name, type, aliases: [], default: undefined };
  return { ...one, type: isOfItem ? { kind: "array", of: nullable(one).type } : type, isOfItem, source };
}

function asText(value: Json): Json {
  return value === null ? null : textOf(value).toWellFormed();
}

function scrubbed(value: Json, scrub: Scrub): Json {
  if (Array.isArray(value)) return value.map((member) => scrubbed(member, scrub));
  return typeof value === "string" ? scrub(value) : value;
}

function stored({ expression, type }: ComputedColumn, scope: Scope, scrub: Scrub): Json {
  const value = expression.evaluate(scope);
  if (value === null) return null;
  if (type.kind === "string") return scrubbed(asText(value), scrub);
  try {
    return scrubbed(coerceKeepingExtremes(type, value, true), scrub);
  } catch (error) {
    throw error instanceof CoercionError ? expression.rowError(error.explain("the value")) : error;
  }
}
