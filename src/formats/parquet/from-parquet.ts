import type { SchemaElement, SchemaTree } from "hyparquet";
import { decimalText, scaledOfBytes } from "../../types/decimals.js";
import { dateJson, doubleJson, floatJson, timestampJson } from "../../types/row-text.js";
import { type Field, type RecordType, recordOf, type Type, unionOf, withoutNull } from "../../types/type.js";

const UTF8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
/** hyparquet would lose a map's entry with the key __proto__, so a lone surrogate stands in for that text. */
const PROTO = "\ud800";
const DIGITS = { MILLIS: 3, MICROS: 6, NANOS: 9 } as const;

/** The Avro record that holds a Parquet group's values. */
export function recordFromParquet({ children, path }: SchemaTree): RecordType {
  return recordOf(children.map(fieldOf), path.length > 0 ? undefined : "Row");
}

export function fieldOf(node: SchemaTree): Field {
  if (node.element.name === "__proto__")
    throw new Error(`the column "${node.path.join(".")}" has a name that rowcall cannot store. Rename it`);
  const type = typeOf(node);
  return { name: node.element.name, type, aliases: [], default: type.kind === "optional" ? null : undefined };
}

function typeOf(node: SchemaTree): Type {
  const { repetition_type } = node.element;
  if (repetition_type === "REPEATED" && node.children.length > 0) refuse(node, "a list in an old layout");
  const type = shapeOf(node);
  if (repetition_type === "REPEATED") return { kind: "array", of: type };
  return repetition_type === "REQUIRED" || type.kind === "null" ? type : unionOf([{ kind: "null" }, type]);
}

function shapeOf(node: SchemaTree): Type {
  const [repeated] = node.children;
  const { converted_type, logical_type } = node.element;
  if (!repeated) return leafOf(node);
  if (logical_type?.type === "VARIANT") refuse(node, "a variant");
  const [first, second] = repeated.children;
  if (converted_type === "LIST" && !second) return { kind: "array", of: first ? typeOf(first) : leafOf(repeated) };
  if (converted_type !== "MAP" || !first || !second) return recordFromParquet(node);
  if (!["string", "uuid", "int", "long"].includes(withoutNull(typeOf(first)).kind))
    refuse(node, "a map whose keys are neither text nor whole numbers");
  return { kind: "map", of: typeOf(second) };
}

function leafOf(node: SchemaTree): Type {
  const { type, type_length, converted_type: old = "", logical_type: logical, precision = 0, scale = 0 } = node.element;
  if (old === "INTERVAL" || logical?.type === "INTERVAL")
    refuse(node, "an interval", ". Cast it to text or to a number when you write the file");
  if (logical?.type === "DECIMAL") return { kind: "decimal", precision: logical.precision, scale: logical.scale };
  if (old === "DECIMAL") return { kind: "decimal", precision, scale };
  if (logical?.type === "TIMESTAMP")
    return { kind: "timestamp", digits: DIGITS[logical.unit], local: !logical.isAdjustedToUTC };
  if (old.startsWith("TIMESTAMP")) return { kind: "timestamp", digits: old === "TIMESTAMP_MILLIS" ? 3 : 6 };
  if (type === "INT96") return { kind: "timestamp", digits: 9 };
  if (logical?.type === "DATE" || old === "DATE") return { kind: "date" };
  const timeUnit = logical?.type === "TIME" ? logical.unit : old.replace(/^TIME_/, "");
  if (timeUnit === "MILLIS") return { kind: "int", time: "time-millis" };
  if (timeUnit === "MICROS") return { kind: "long", time: "time-micros" };
  if (logical?.type === "UUID") return { kind: "uuid" };
  if (logical?.type === "FLOAT16") return { kind: "float" };
  if (logical?.type === "NULL") return { kind: "null" };
  if (isText(node.element)) return { kind: "string" };
  const unsigned = logical?.type === "INTEGER" && !logical.isSigned ? `UINT_${logical.bitWidth}` : old;
  if (unsigned === "UINT_64") return { kind: "decimal", precision: 20, scale: 0 };
  if (unsigned === "UINT_32" || type === "INT64") return { kind: "long" };
  if (type === "INT32") return { kind: "int" };
  if (type === "FIXED_LEN_BYTE_ARRAY") return { kind: "bytes", name: "Fixed", size: type_length };
  if (type === "BYTE_ARRAY") return { kind: "bytes" };
  return { kind: type === "BOOLEAN" ? "boolean" : type === "FLOAT" ? "float" : "double" };
}

function isText({ converted_type, logical_type }: SchemaElement): boolean {
  return ["UTF8", "STRING", "ENUM", "JSON"].includes(logical_type?.type ?? converted_type ?? "");
}

function refuse({ path }: SchemaTree, what: string, advice = ""): never {
  throw new Error(`the column "${path.join(".")}" is ${what}, which rowcall cannot read${advice}`);
}

/** hyparquet turns decimals into doubles and times into Dates. Without their annotations, it leaves them exact. */
export function withPlainValues(element: SchemaElement): SchemaElement {
  const { converted_type, logical_type, ...plain } = element;
  if (isText(element)) return { ...plain, converted_type: "UTF8" };
  const isKept = /^(U?INT|UUID|FLOAT16)/.test(logical_type?.type ?? converted_type ?? "");
  return isKept || element.num_children ? element : plain;
}

export function readText(bytes: Uint8Array): string {
  const text = UTF8.decode(bytes);
  return text === "__proto__" ? PROTO : text;
}

/** The text that `readText` was given. */
export function textRead(text: string): string {
  return text === PROTO ? "__proto__" : text;
}

/** A value that hyparquet has read that way, as a row's JSON text. */
export function parquetJson(type: Type, value: unknown): string {
  if (value === null || value === undefined) return "null";
  switch (type.kind) {
    case "optional":
      return parquetJson(type.of, value);
    case "string":
    case "uuid":
      return JSON.stringify(textRead(value as string));
    case "float":
      return floatJson(value as number);
    case "double":
      return doubleJson(value as number);
    case "bytes":
      return `"${Buffer.from(value as Uint8Array).toString("base64")}"`;
    case "date":
      return dateJson(value as number);
    case "timestamp":
      return timestampJson(value as bigint, type);
    case "decimal": {
      const scaled = value instanceof Uint8Array ? scaledOfBytes(Buffer.from(value)) : BigInt(value as bigint);
      return decimalText(scaled, type.scale);
    }
    case "array":
      return `[${Array.from(value as unknown[], (item) => parquetJson(type.of, item)).join(",")}]`;
    case "map": {
      const members = Object.entries(value).map(
        ([key, item]) => `${JSON.stringify(textRead(key))}:${parquetJson(type.of, item)}`,
      );
      return `{${members.join(",")}}`;
    }
    case "record": {
      const record = value as Record<string, unknown>;
      const members = type.fields.map(
        ({ name, type: of }) => `${JSON.stringify(name)}:${parquetJson(of, record[name])}`,
      );
      return `{${members.join(",")}}`;
    }
    default:
      return String(value);
  }
}
