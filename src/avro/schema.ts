import { readFileSync } from "node:fs";

export interface AvroField {
  name: string;
  type: AvroType;
}

export type AvroType =
  string | AvroType[] | { type: "map"; values: AvroType } | { type: "long"; logicalType: "timestamp-millis" };

/** The fields of a record schema in the package's schemas folder. */
export function bundledFields(name: string): AvroField[] {
  const text = readFileSync(new URL(`../../schemas/${name}.avsc`, import.meta.url), "utf8");
  return (JSON.parse(text) as { fields: AvroField[] }).fields;
}
