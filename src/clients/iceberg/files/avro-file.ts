// Avro files as Iceberg's manifests need them: values become objects directly, and a partition tuple stays exact.

import { LosslessNumber } from "lossless-json";
import { FatalError } from "../../../core/errors.js";
import { blockWriter, openBlocks } from "../../../formats/avro/container.js";
import type { AvroInput } from "../../../formats/avro/input.js";
import { AvroOutput } from "../../../formats/avro/output.js";
import type { RandomAccess } from "../../../formats/byte-source.js";
import { bytesOfScaled } from "../../../types/decimals.js";
import { bytesOfValue, valueOfBytes } from "./values.js";

export type AvroSchema = string | AvroSchema[] | AvroType;

export interface AvroType {
  type: AvroSchema;
  name?: string;
  fields?: AvroField[];
  items?: AvroSchema;
  size?: number;
  logicalType?: string;
  [property: string]: unknown;
}

export interface AvroField {
  name: string;
  type: AvroSchema;
  "field-id"?: number;
  default?: unknown;
}

type Decode = (input: AvroInput) => unknown;
type Encode = (value: unknown, output: AvroOutput) => void;

/**
 * The field `partition` is an array of values in the form that `parquetValue` gives. Elsewhere bytes are base64, and a
 * long is a number, or a LosslessNumber if it is too large.
 */
export async function readAvro(file: RandomAccess): Promise<unknown[]> {
  const { metadata, blocks } = await openBlocks(file);
  const decode = decoderOf(JSON.parse(metadata.get("avro.schema") ?? ""), false, new Map());
  const rows: unknown[] = [];
  for await (const { count, input } of blocks()) for (let at = 0; at < count; at++) rows.push(decode(input));
  return rows;
}

/** Takes values as `readAvro` gives them. Each union must be null and then one type. */
export async function writeAvro(schema: AvroSchema, rows: object[], metadata: Record<string, string>): Promise<Buffer> {
  const [chunks, block, encode] = [[] as Uint8Array[], new AvroOutput(), encoderOf(schema)];
  const writer = blockWriter(JSON.stringify(schema), metadata, (bytes) => chunks.push(bytes));
  for (const row of rows) encode(row, block);
  if (rows.length > 0) await writer.add(rows.length, block.take());
  await writer.finish();
  return Buffer.concat(chunks);
}

function decoderOf(schema: AvroSchema, isInTuple: boolean, named: Map<string, AvroType>): Decode {
  if (Array.isArray(schema)) {
    const branches = schema.map((branch) => decoderOf(branch, isInTuple, named));
    return (input) => (branches[input.int()] as Decode)(input);
  }
  const own = typeof schema === "string" ? (named.get(schema) ?? { type: schema }) : schema;
  const { type, name, fields = [], items = "null", size, logicalType } = own;
  if (name) named.set(name, own);
  switch (type) {
    case "record": {
      const members = fields.map((field) => ({
        name: field.name,
        decode: decoderOf(field.type, isInTuple || field.name === "partition", named),
      }));
      if (isInTuple) return (input) => members.map(({ decode }) => decode(input));
      return (input) => {
        const record: Record<string, unknown> = {};
        for (const member of members) record[member.name] = member.decode(input);
        return record;
      };
    }
    case "array": {
      const decode = decoderOf(items, isInTuple, named);
      return (input) => {
        const list: unknown[] = [];
        input.members(() => list.push(decode(input)));
        return list;
      };
    }
    case "null":
      return () => null;
    case "boolean":
      return (input) => input.byte() !== 0;
    case "int":
      return (input) => input.int();
    case "long":
      return isInTuple ? (input) => BigInt(input.long()) : (input) => plainLong(input.long());
    case "float":
      return (input) => input.buffer.readFloatLE(input.advance(4));
    case "double":
      return (input) => input.buffer.readDoubleLE(input.advance(8));
    case "string":
      return (input) => input.string();
    case "bytes":
    case "fixed":
      if (!isInTuple) return (input) => input.bytes(size).toString("base64");
      if (logicalType === "uuid") return (input) => valueOfBytes({ kind: "uuid" }, input.bytes(size));
      if (logicalType !== "decimal") return (input) => Buffer.from(input.bytes(size));
      return (input) => valueOfBytes({ kind: "decimal", precision: 38, scale: 0 }, input.bytes(size));
    default:
      throw new Error(`it has the Avro type ${JSON.stringify(type)}, which no manifest has`);
  }
}

function plainLong(value: number | bigint): number | LosslessNumber {
  return Number.isSafeInteger(Number(value)) ? Number(value) : new LosslessNumber(`${value}`);
}

function encoderOf(schema: AvroSchema): Encode {
  if (Array.isArray(schema)) {
    const encode = encoderOf(schema[1] as AvroSchema);
    return (value, output) => {
      const isNull = value === null || value === undefined;
      output.long(isNull ? 0 : 1);
      if (!isNull) encode(value, output);
    };
  }
  const { type, fields = [], items = "null", size }: AvroType = typeof schema === "string" ? { type: schema } : schema;
  switch (type) {
    case "record": {
      const members = fields.map((field, at) => ({ ...field, at, encode: encoderOf(field.type) }));
      return (value, output) => {
        const isTuple = Array.isArray(value);
        for (const { name, at, encode } of members)
          encode((value as Record<string, unknown>)[isTuple ? at : name], output);
      };
    }
    case "array": {
      const encode = encoderOf(items);
      return (value, output) => {
        const list = value as unknown[];
        if (list.length > 0) output.long(list.length);
        for (const item of list) encode(item, output);
        output.long(0);
      };
    }
    case "boolean":
      return (value, output) => output.byte(Number(value));
    case "int":
    case "long":
      return (value, output) => output.long(typeof value === "number" ? value : BigInt(`${value}`));
    case "float":
    case "double":
      return (value, output) => output.real(value as number, type === "float" ? 4 : 8);
    case "string":
      return (value, output) => output.string(value as string);
    case "bytes":
      return (value, output) =>
        output.bytes(typeof value === "string" ? Buffer.from(value, "base64") : (value as Buffer));
    default:
      return (value, output) => output.fixed(fixedBytes(value, size ?? 0));
  }
}

/** A decimal, a UUID, or bytes. */
function fixedBytes(value: unknown, size: number): Buffer {
  if (typeof value === "string") return bytesOfValue({ kind: "uuid" }, value);
  if (typeof value !== "bigint") return value as Buffer;
  // Truncating a negative decimal can give it more digits than its type has.
  if (BigInt.asIntN(8 * size, value) !== value)
    throw new FatalError(`the partition value ${value} is too large for its decimal type. Use a smaller width.`);
  return bytesOfScaled(value, size);
}
