import { LosslessNumber } from "lossless-json";
import type { Json } from "../../core/json.js";
import { floatJson } from "../../types/row-text.js";
import { realOf } from "../../types/scalars.js";
import type { Type } from "../../types/type.js";
import { DELIMITED, FIXED32, FIXED64, type ProtoInput, VARINT } from "./input.js";

/** A type that is no message. Its values are in the form that a row holds. */
export interface Scalar {
  wire: number;
  type: Type;
  zero: Json;
  read(input: ProtoInput): Json;
  /** Reads `[default = …]`. A text comes without its quotes and escapes. */
  parse(literal: Buffer): Json;
}

const [INT, LONG]: [Type, Type] = [{ kind: "int" }, { kind: "long" }];
const UNSIGNED_LONG: Type = { kind: "decimal", precision: 20, scale: 0 };

function exact(value: number | bigint): Json {
  return Number.isSafeInteger(Number(value)) ? Number(value) : new LosslessNumber(String(value));
}

function integer(wire: number, type: Type, read: Scalar["read"]): Scalar {
  const parse = (literal: Buffer): Json => {
    const magnitude = BigInt(
      String(literal)
        .replace(/^[+-]/, "")
        .replace(/^0(?=\d)/, "0o"),
    );
    return exact(String(literal).startsWith("-") ? -magnitude : magnitude);
  };
  return { wire, type, zero: 0, read, parse };
}

function real(wire: number, kind: "float" | "double", read: (input: ProtoInput) => number): Scalar {
  // NaN and the infinities are text. Adding zero drops the sign of a negative zero.
  const json = (value: number): Json =>
    Number.isFinite(value) ? (kind === "float" ? Number(floatJson(value)) : value) + 0 : String(value);
  return { wire, type: { kind }, zero: 0, read: (input) => json(read(input)), parse: (at) => json(realOf(`${at}`)) };
}

export const SCALARS = new Map<string, Scalar>(
  Object.entries({
    double: real(FIXED64, "double", (input) => input.buffer.readDoubleLE(input.advance(8))),
    float: real(FIXED32, "float", (input) => input.buffer.readFloatLE(input.advance(4))),
    int32: integer(VARINT, INT, (input) => input.int32()),
    sint32: integer(VARINT, INT, (input) => input.sint32()),
    sfixed32: integer(FIXED32, INT, (input) => input.buffer.readInt32LE(input.advance(4))),
    uint32: integer(VARINT, LONG, (input) => input.int32() >>> 0),
    fixed32: integer(FIXED32, LONG, (input) => input.buffer.readUInt32LE(input.advance(4))),
    int64: integer(VARINT, LONG, (input) => {
      const value = input.varint();
      return typeof value === "number" ? value : exact(BigInt.asIntN(64, value));
    }),
    sint64: integer(VARINT, LONG, (input) => {
      const zigzag = input.varint();
      if (typeof zigzag === "number") return zigzag % 2 ? -(zigzag + 1) / 2 : zigzag / 2;
      return exact((zigzag >> 1n) ^ -(zigzag & 1n));
    }),
    sfixed64: integer(FIXED64, LONG, (input) => exact(input.buffer.readBigInt64LE(input.advance(8)))),
    uint64: integer(VARINT, UNSIGNED_LONG, (input) => exact(input.varint())),
    fixed64: integer(FIXED64, UNSIGNED_LONG, (input) => exact(input.buffer.readBigUInt64LE(input.advance(8)))),
    bool: {
      wire: VARINT,
      type: { kind: "boolean" },
      zero: false,
      read: (input) => Boolean(input.varint()),
      parse: (literal) => String(literal) === "true",
    },
    string: { wire: DELIMITED, type: { kind: "string" }, zero: "", read: (input) => input.string(), parse: String },
    bytes: {
      wire: DELIMITED,
      type: { kind: "bytes" },
      zero: "",
      read: (input) => input.bytes().toString("base64"),
      parse: (literal) => literal.toString("base64"),
    },
  } satisfies Record<string, Scalar>),
);

/** A producer may know more values than the schema does. So the column is text, and such a value is its number. */
export function enumOf(values: Record<string, number>): Scalar {
  // Of several names for one number, the first counts.
  const names = new Map(
    Object.entries(values)
      .reverse()
      .map(([name, number]) => [number, name]),
  );
  const nameOf = (number: number): string => names.get(number) ?? String(number);
  const [first = 0] = Object.values(values);
  return {
    wire: VARINT,
    type: { kind: "string" },
    zero: nameOf(first),
    read: (input) => nameOf(input.int32()),
    parse: String,
  };
}
