import type { Json, JsonObject } from "../../core/json.js";
import { daysOf } from "../../types/calendar.js";
import { extremeText, hasExtremes, isExtreme } from "../../types/extremes.js";
import { floatJson } from "../../types/row-text.js";
import { decimal, integer } from "../../types/scalars.js";
import type { Type } from "../../types/type.js";
import type { Cell, MappedType } from "./dialect.js";

const TIME = /^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d{1,9})?(?=(?: ?\+00(?::00)?)?$)/;
const TIME_OF_DAY = /^([01]\d|2[0-3]):(\d\d):(\d\d)(?:\.(\d{1,6}))?$/;

/** Converts a non-null cell to the form that `coerceKeepingExtremes` gives. Undefined if invalid. */
type CellReader = (cell: NonNullable<Cell>) => Json | undefined;

export function cellReader(mapped: MappedType): CellReader {
  const read = ordinaryReader(mapped);
  const { type } = mapped;
  if (!hasExtremes(type)) return read;
  return (cell) => read(cell) ?? extremeText(type, String(cell), true);
}

function ordinaryReader({ type, isNumber }: MappedType): CellReader {
  switch (type.kind) {
    case "boolean":
      return (cell) => cell === "t" || Number(cell) === 1;
    case "int":
      return Number;
    case "long":
      if (type.time) return (cell) => microsOfDay(String(cell));
      return (cell) => (Number.isSafeInteger(Number(cell)) ? Number(cell) : integer(String(cell), 64));
    case "float":
    case "double":
      return (cell) => {
        const value = Number(cell);
        if (!Number.isFinite(value)) return String(value);
        return type.kind === "float" && typeof cell === "number" ? Number(floatJson(value)) : value;
      };
    case "decimal": {
      const { precision, scale } = type;
      const isPlain = new RegExp(String.raw`^(-?[1-9]\d*|0)${scale ? String.raw`\.\d{${scale}}` : ""}$`);
      return (cell) => (isPlain.test(String(cell)) ? String(cell) : decimal(withWhole(String(cell)), precision, scale));
    }
    case "bytes":
      return (cell) => (Buffer.isBuffer(cell) ? cell : Buffer.from(String(cell).slice(2), "hex")).toString("base64");
    case "uuid":
      return (cell) => String(cell).toLowerCase();
    case "date":
      return (cell) => (Number.isNaN(daysOf(String(cell))) ? undefined : String(cell));
    case "timestamp": {
      const endings = Array.from({ length: 30 }, (_, length) => ".".padEnd(1 + type.digits, "0").slice(length - 19));
      return (cell) => {
        // Sessions are in UTC.
        const text = TIME.exec(String(cell))?.[0];
        if (!text || Number.isNaN(daysOf(text, text.length))) return undefined;
        // `+` and `padEnd` would make a rope, which is slower to read and gives the collector three objects.
        return [text, endings[text.length]].join("");
      };
    }
    default:
      return isNumber ? (cell) => withWhole(String(cell)) : String;
  }
}

/** A converted value as JSON, spelled as it would be when read from Avro or Parquet. */
export function valueText(type: Type, value: Json): string {
  if (value === null) return "null";
  if (isExtreme(type, value)) return JSON.stringify(value);
  if (type.kind === "long" || type.kind === "decimal") return String(value);
  if (type.kind === "timestamp") return `"${String(value).replace(" ", "T")}${type.local ? "" : "Z"}"`;
  return JSON.stringify(value);
}

/**
 * The text that identifies a row of a table with no key. A row with an extreme value is spelled as a damaged row is,
 * because its request_id is a hash of that text in earlier releases.
 */
export function identityText(columns: (MappedType & { name: string })[], values: JsonObject, text: string): string {
  if (!columns.some(({ name, type }) => isExtreme(type, values[name] ?? null))) return text;
  return `{${columns.map(({ name }) => `${JSON.stringify(name)}:${JSON.stringify(values[name])}`).join(",")}}`;
}

/** Oracle and SQL Server leave the zero out of 0.5. */
function withWhole(text: string): string {
  return text.replace(/(?<=^-?)\./, "0.");
}

function microsOfDay(text: string): number | undefined {
  const [, hours, minutes, seconds, fraction = ""] = TIME_OF_DAY.exec(text) ?? [];
  if (!hours) return undefined;
  return ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1e6 + Number(fraction.padEnd(6, "0"));
}
