import { createRequire } from "node:module";
import { protobufjs } from "./parse.js";

/** The parts of a FileDescriptorProto that say how to read a record. */
interface Scope {
  name: string;
  options?: Options;
  messageType?: Scope[];
  nestedType?: Scope[];
  enumType?: { name: string; value: { name: string; number: number }[] }[];
  field?: Field[];
  oneofDecl?: { name: string }[];
}

interface Field {
  name: string;
  number: number;
  label: string;
  type: string;
  typeName?: string;
  defaultValue?: string;
  oneofIndex?: number;
  options?: Options;
}

interface Options {
  mapEntry?: boolean;
  features?: { fieldPresence?: string };
}

/** Confluent's clients other than Java's register a file as a descriptor in base64, and a registry may return that. */
export function asProtoText(schema: string): string {
  if (!/^[A-Za-z\d+/]+=*$/.test(schema)) return schema;
  const definitions = createRequire(import.meta.url)("protobufjs/google/protobuf/descriptor.json");
  const type = protobufjs().Root.fromJSON(definitions).lookupType("FileDescriptorProto");
  const file = type.toObject(type.decode(Buffer.from(schema, "base64")), { enums: String });
  // An edition can say all that proto2 and proto3 can.
  const presence = file.options?.features?.fieldPresence ?? (file.syntax === "proto3" ? "IMPLICIT" : "EXPLICIT");
  return [
    `edition = "2023";`,
    file.package ? `package ${file.package};` : "",
    ...(file.dependency ?? []).map((path: string) => `import ${JSON.stringify(path)};`),
    `option features.field_presence = ${presence};`,
    ...declarations(file as Scope),
  ].join("\n");
}

function declarations({ messageType = [], nestedType = [], enumType = [] }: Scope): string[] {
  const enums = enumType.map(({ name, value }) => {
    const values = value.map((one) => `${one.name} = ${one.number};`);
    return `enum ${name} { option allow_alias = true; ${values.join(" ")} }`;
  });
  return [...enums, ...[...messageType, ...nestedType].map(messageText)];
}

function messageText(message: Scope): string {
  const { name, options, field: fields = [], oneofDecl = [] } = message;
  const members = fields.map((field) => {
    if (field.oneofIndex === undefined) return fieldText(field);
    const all = fields.filter(({ oneofIndex }) => oneofIndex === field.oneofIndex);
    return field === all[0] ? `oneof ${oneofDecl[field.oneofIndex]?.name} { ${all.map(fieldText).join(" ")} }` : "";
  });
  const entry = options?.mapEntry ? "option map_entry = true;" : "";
  return `message ${name} { ${entry} ${[...declarations(message), ...members].join("\n")} }`;
}

function fieldText({ name, number, label, type, typeName, defaultValue, options }: Field): string {
  const presence = label === "LABEL_REQUIRED" ? "LEGACY_REQUIRED" : options?.features?.fieldPresence;
  // The default of bytes has its escapes already.
  const literal =
    type === "TYPE_BYTES" ? defaultValue : defaultValue?.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n");
  const settings = [
    ...(presence ? [`features.field_presence = ${presence}`] : []),
    ...(literal === undefined ? [] : [`default = "${literal}"`]),
  ];
  const declared = `${label === "LABEL_REPEATED" ? "repeated " : ""}${typeName ?? type.slice(5).toLowerCase()}`;
  return `${declared} ${name} = ${number}${settings.length > 0 ? ` [${settings.join(", ")}]` : ""};`;
}
