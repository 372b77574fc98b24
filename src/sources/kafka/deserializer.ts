// Turns a topic's values into rows. The parts are in values/, and the formats themselves in src/formats.

import { isUtf8 } from "node:buffer";
import { messageOf } from "../../core/errors.js";
import type { Runtime } from "../../core/runtime.js";
import { messageDecoder } from "../../formats/protobuf/decode.js";
import type { Message } from "../../formats/protobuf/message.js";
import { messagesOf } from "../../formats/protobuf/row-type.js";
import { rowContent } from "../../rows/row.js";
import type { RecordType } from "../../types/type.js";
import type { Decoder } from "../spec.js";
import { damaged, explained, jsonContent } from "./values/failures.js";
import { avroReader, type Reader, unknownFieldWarner } from "./values/readers.js";
import { RegistryDeserializer, type ValueOptions } from "./values/registry-deserializer.js";

export type Deserializer = Decoder;
export type DeserializerOptions = ValueOptions;

export function createDeserializer(options: DeserializerOptions, runtime: Runtime): Deserializer {
  if (options.registry) return new RegistryDeserializer(options.registry, options, runtime);
  const decode = plainReader(options, runtime);
  return {
    open: async () => undefined,
    read(value, _signal, headers) {
      const content = decode(value);
      return content.damage ? explained(content, value, headers, options) : content;
    },
    close: async () => {},
  };
}

function plainReader({ format, declared }: DeserializerOptions, { log }: Runtime): Reader {
  const schema = declared as RecordType;
  switch (format) {
    case "json":
      return jsonContent;
    case "text":
      return (value) => (isUtf8(value) ? { text: `{"value":${JSON.stringify(value.toString())}}` } : rowContent(value));
    case "avro":
      return orDamaged("Avro", avroReader(schema, true));
    case "protobuf":
      return orDamaged("Protobuf", messageDecoder(messagesOf(schema)?.[0] as Message, schema, unknownFieldWarner(log)));
  }
}

function orDamaged(format: string, read: Reader): Reader {
  return (value) => {
    try {
      return read(value);
    } catch (error) {
      return damaged(value, `the row is not ${format} of its schema: ${messageOf(error)}`);
    }
  };
}
