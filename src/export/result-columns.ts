import { RowError } from "../core/errors.js";
import type { Json } from "../core/json.js";
import type { Scrub } from "../core/secrets.js";
import type { Scope } from "../expr/expression.js";
import { responseJson } from "../http/response-json.js";
import { responseValue } from "../http/response-value.js";
import type { Plan } from "../plan/plan.js";
import { type ComputedColumn, type ComputedColumns, isAnswered } from "../rows/computed-columns.js";
import type { Result } from "../rows/result.js";
import type { Task } from "../rows/task.js";
import { CoercionError } from "../types/coerce.js";
import { coerceKeepingExtremes } from "../types/extremes.js";
import { Flattened } from "./flattened.js";
import { Column, type Layout } from "./layout.js";
import { scrubbed } from "./scrubbed.js";
import type { Stored } from "./stored/stored.js";
import { typedBody } from "./stored/stored.js";

/** One line of the export, and what went wrong in it. */
export interface Line {
  cells: Json[];
  problems: string[];
}

/** The columns that come from a row's result. */
export interface ResultColumns {
  readonly columns: Column[];
  readonly flattened?: Flattened | undefined;
  /** Fills in the row's line. Under `each` it gives a line for each item instead. */
  put(line: Line, task: Task, result: Stored | undefined): Line[] | undefined;
}

export function resultColumns(plan: Plan, layout: Layout, isInferred: boolean): ResultColumns {
  const { expressions, secrets, requests } = plan;
  if (expressions.columns) return computed(expressions.columns, layout, isInferred);
  const scrubData: Scrub = (text) => secrets.scrubData(text);
  if (requests.some(({ columns }) => columns)) return ofSchemas(plan, layout, scrubData);
  return ofResponse(new Flattened("response", layout, scrubData, isInferred));
}

function ofResponse(flattened: Flattened): ResultColumns {
  return {
    flattened,
    get columns() {
      return flattened.columns;
    },
    put({ cells }, _, result) {
      if (!result || !isAnswered(result) || result.response_body === "") return;
      const text = result.response_body;
      const { body = text } = result.response_base64 ? {} : responseValue(null, {}, text);
      try {
        flattened.put(cells, body);
      } catch (error) {
        if (!(error instanceof RowError)) throw error;
        flattened.put(cells, text);
      }
    },
  };
}

function ofSchemas({ requests }: Plan, layout: Layout, scrub: Scrub): ResultColumns {
  const schemas = requests.flatMap(({ columns, options }, at) => {
    if (!columns) return [];
    const own = columns.fields.map(({ name, type }) => new Column(name, { type }));
    return { read: columns.read, own, earlier: at < requests.length - 1 ? options.name : undefined };
  });
  return {
    columns: schemas.flatMap(({ own }) => own),
    put(line, _, result) {
      if (!result || !isAnswered(result)) return;
      for (const { read, own, earlier } of schemas) {
        const body = typedBody(result, earlier);
        if (body === undefined) continue;
        try {
          const values = read(scrubbed(responseJson(body), scrub));
          for (const column of own) layout.put(line.cells, column, values[column.name] ?? null);
        } catch (error) {
          line.problems.push(problemOf(error));
        }
      }
    },
  };
}

function computed(expressions: ComputedColumns, layout: Layout, isInferred: boolean): ResultColumns {
  const { scrub } = expressions;
  const all = expressions.list.map((one) => ({ ...one, column: new Column(one.name, { type: one.expression.type }) }));
  const [ofItem, ofRow] = [all.filter(({ isOfItem }) => isOfItem), all.filter(({ isOfItem }) => !isOfItem)];
  const flattened =
    expressions.each && ofItem.length === 0 ? new Flattened("item", layout, scrub, isInferred) : undefined;

  const put = (line: Line, { expression, column }: ComputedColumn & { column: Column }, scope: Scope): void => {
    try {
      const value = scrubbed(expression.evaluate(scope), scrub);
      layout.put(
        line.cells,
        column,
        expression.type && value !== null ? coerceKeepingExtremes(expression.type, value, true) : value,
      );
    } catch (error) {
      line.problems.push(
        problemOf(error instanceof CoercionError ? expression.rowError(error.explain("the value")) : error),
      );
    }
  };
  const lineOf = (item: Json, { cells, problems }: Line, scope: Scope): Line => {
    const line = { cells: cells.slice(), problems: problems.slice() };
    for (const column of ofItem) put(line, column, { ...scope, item });
    flattened?.put(line.cells, item);
    return line;
  };
  return {
    flattened,
    get columns() {
      return [...all.map(({ column }) => column), ...(flattened?.columns ?? [])];
    },
    put(line, task, result) {
      const answered = !!result && isAnswered(result);
      if (task.refusal || !task.fields) {
        if (answered && task.refusal) line.problems.push(task.refusal.message);
        return undefined;
      }
      // The scope reads only what `Stored` has.
      const scope = expressions.scopeOf(task, result as Result | undefined);
      for (const column of ofRow) if (answered || !column.needsResponse) put(line, column, scope);
      if (!answered || !expressions.each) return undefined;
      try {
        const lines = expressions.itemsOf(scope).map((item) => lineOf(item, line, scope));
        return lines.length > 0 ? lines : undefined;
      } catch (error) {
        line.problems.push(problemOf(error));
        return undefined;
      }
    },
  };
}

/** Anything but a RowError is not the row's failure, and is thrown on. */
function problemOf(error: unknown): string {
  if (error instanceof RowError) return error.message;
  throw error;
}
