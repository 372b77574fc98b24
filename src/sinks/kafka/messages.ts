import type { Message } from "../../clients/kafka/produce-messages.js";
import { valueWriter } from "../../clients/kafka/value-writer.js";
import { fieldReader, type Json, type JsonObject, parseJson, printJson, textOf } from "../../core/json.js";
import type { Log } from "../../core/runtime.js";
import { decode } from "../../formats/avro/decode.js";
import { encodeMessage } from "../../formats/avro/encode.js";
import { AvroInput } from "../../formats/avro/input.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { IN_64_BITS } from "../../types/out-of-range.js";
import { type Field, nullable, recordOf } from "../../types/type.js";
import type { KafkaSinkOptions } from "./options.js";

const ID_HEADER = "rowcall-request-id";

export async function messageWriter(
  options: KafkaSinkOptions,
  resultSchema: ResultSchema,
  log?: Log,
): Promise<(result: Result) => Message> {
  const valueFor =
    options.value === "row" ? await rowValue(options, resultSchema) : await resultValue(options, resultSchema);
  const keyFor = options.key === undefined ? undefined : keyReader(options.key, resultSchema, log);
  const target = { name: `the topic ${options.topic}`, range: IN_64_BITS };
  const fit = resultSchema.outOfRange.resultFit(encodedFields(options, resultSchema), target);
  return (result) => ({
    key: keyFor?.(result),
    value: valueFor(fit(result)),
    headers: { [ID_HEADER]: result.request_id },
    name: `the row at offset ${result.source_offset} of partition ${result.source_partition}`,
  });
}

/** The columns that a value holds with their types. A row in JSON is its own text. */
function encodedFields({ value, format }: KafkaSinkOptions, { rowFields, responseFields }: ResultSchema): Field[] {
  const ofRow = value !== "row" ? rowFields.map(nullable) : format === "json" ? [] : rowFields;
  return [...ofRow, ...responseFields.map(nullable)];
}

async function resultValue(options: KafkaSinkOptions, resultSchema: ResultSchema): Promise<(result: Result) => Buffer> {
  const write = await valueWriter(options, resultSchema.record);
  return (result) => write(resultSchema.valuesOf(result));
}

async function rowValue(options: KafkaSinkOptions, resultSchema: ResultSchema): Promise<(result: Result) => Buffer> {
  const { row, resultFields } = resultSchema;
  const added = recordOf(resultSchema.responseFields.map(nullable));
  if (options.format === "json") {
    // JSON keeps the fields that no schema names.
    if (added.fields.length === 0) return ({ input }) => Buffer.from(input);
    return (result) => {
      const values = resultSchema.valuesOf(result).slice(-added.fields.length);
      const response = parseJson(decode(added, new AvroInput(encodeMessage(added, values)))) as JsonObject;
      const fields = parseJson(result.input) as JsonObject;
      for (const [name, value] of Object.entries(response))
        fields[Object.hasOwn(fields, name) ? `response_${name}` : name] = value;
      return Buffer.from(printJson(fields));
    };
  }
  // The registry has no schema for the source yet, so no row can have succeeded.
  if (!row) return () => Buffer.alloc(0);
  const schema = added.fields.length === 0 ? row : recordOf([...row.fields, ...added.fields], row.name);
  const write = await valueWriter(options, schema);
  return (result) => write(resultSchema.valuesOf(result).slice(resultFields.length));
}

/** Keys are UTF-8 text, as with Java's StringSerializer. A row without the field has no key. */
function keyReader(
  name: string,
  { computed }: ResultSchema,
  log: Log | undefined,
): (result: Result) => Buffer | undefined {
  const read = fieldReader(name);
  // A computed column wins over the row's field of the same name.
  const isComputed = computed.some((field) => field.name === name);
  let hasWarned = false;
  return (result) => {
    const isReadable = result.error_kind !== "decode" && !result.input_base64;
    const found = [
      isReadable && !isComputed ? parseJson(result.input) : {},
      result.columns,
      result as unknown as Json,
    ].map(read);
    const value = found.find((one) => one !== undefined);
    if (value === undefined && isReadable && !hasWarned) {
      hasWarned = true;
      log?.("warn", `the row at offset ${result.source_offset} has no field "${name}", so its record has no key`);
    }
    return value === undefined || value === null ? undefined : Buffer.from(textOf(value));
  };
}
