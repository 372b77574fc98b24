// ClickHouse prints NaN and the infinities as nan, inf and -inf. A row's text has "NaN", "Infinity" and "-Infinity".

import { Readable } from "node:stream";
import { realOf } from "../../types/scalars.js";
import { containsType, type Field, recordOf, type Type, withoutNull } from "../../types/type.js";
import type { Format } from "./query-output.js";

const QUOTED = /"-?(?:nan|inf)"/;
const JSON_TOKEN = /("[^"\\]*(?:\\.[^"\\]*)*")(:?)|[[\]{}]/g;
const BARE_CELL = /(?<=^|[,\n])-?(?:nan|inf)(?=[,\n]|$)/g;

const isReal = ({ kind }: Type): boolean => kind === "float" || kind === "double";
const spelled = (text: string): string => String(realOf(text));

/** Respells those values in the printed results whose typed columns are `fields`. */
export function withNotFinite(page: Readable, fields: Field[], format: Format): Readable {
  const record = recordOf(fields);
  if (format === "table" || !containsType(record, isReal)) return page;
  const respell = format === "csv" ? csvRespeller() : (lines: string) => respelledJson(lines, record);
  async function* respelled(): AsyncGenerator<string> {
    let held = "";
    for await (const chunk of page.setEncoding("utf8") as AsyncIterable<string>) {
      const end = chunk.lastIndexOf("\n") + 1;
      if (end > 0) yield respell(held + chunk.slice(0, end));
      held = end > 0 ? chunk.slice(end) : held + chunk;
    }
    yield held;
  }
  return Readable.from(respelled(), { objectMode: false });
}

/** Goes by the type at each place, because a text column may hold "nan" too. */
function respelledJson(lines: string, record: Type): string {
  if (!QUOTED.test(lines)) return lines;
  const open: (Type | undefined)[] = [];
  let type: Type | undefined = record;
  const enter = (member: Type | undefined): void => {
    type = member && withoutNull(member);
  };
  return lines.replace(JSON_TOKEN, (token, text: string | undefined, colon: string) => {
    const parent = open.at(-1);
    if (text && !colon) return type && isReal(type) ? `"${spelled(text.slice(1, -1))}"` : token;
    if (text && parent?.kind === "record") {
      const key = JSON.parse(text);
      enter(parent.fields.find(({ name }) => name === key)?.type);
    } else if (text) enter(parent?.kind === "map" ? parent.of : undefined);
    else if ("]}".includes(token)) type = open.pop();
    else {
      open.push(type);
      enter(type?.kind === "array" ? type.of : undefined);
    }
    return token;
  });
}

/** ClickHouse quotes all text, so only a number is bare. A quoted cell may span lines. */
function csvRespeller(): (lines: string) => string {
  let isQuoted = false;
  const respell = (part: string, at: number): string => {
    if (at > 0) isQuoted = !isQuoted;
    return isQuoted ? part : part.replace(BARE_CELL, spelled);
  };
  return (lines) => lines.split('"').map(respell).join('"');
}
