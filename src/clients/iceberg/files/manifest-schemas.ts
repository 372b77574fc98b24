// The Avro schemas of a manifest's entries and of a manifest list.

import type { Type } from "../../../types/type.js";
import type { BoundSpec } from "../partitions/spec.js";
import type { AvroField, AvroSchema } from "./avro-file.js";

export const STATES = ["added", "existing", "deleted"];

const required = (id: number, name: string, type: AvroSchema): AvroField => ({ name, type, "field-id": id });
const optional = (id: number, name: string, type: AvroSchema): AvroField => ({
  ...required(id, name, ["null", type]),
  default: null,
});
const record = (name: string, ...fields: AvroField[]): AvroSchema => ({ type: "record", name, fields });
const list = (id: number, items: AvroSchema): AvroSchema => ({ type: "array", items, "element-id": id });
const map = (key: number, value: number, type: string): AvroSchema => ({
  type: "array",
  logicalType: "map",
  items: record(`k${key}_v${value}`, required(key, "key", "int"), required(value, "value", type)),
});

export const entrySchema = (spec: BoundSpec): AvroSchema =>
  record(
    "manifest_entry",
    required(0, "status", "int"),
    optional(1, "snapshot_id", "long"),
    optional(3, "sequence_number", "long"),
    optional(4, "file_sequence_number", "long"),
    required(
      2,
      "data_file",
      record(
        "r2",
        required(134, "content", "int"),
        required(100, "file_path", "string"),
        required(101, "file_format", "string"),
        required(102, "partition", record("r102", ...partitionFields(spec))),
        required(103, "record_count", "long"),
        required(104, "file_size_in_bytes", "long"),
        optional(108, "column_sizes", map(117, 118, "long")),
        optional(109, "value_counts", map(119, 120, "long")),
        optional(110, "null_value_counts", map(121, 122, "long")),
        optional(137, "nan_value_counts", map(138, 139, "long")),
        optional(125, "lower_bounds", map(126, 127, "bytes")),
        optional(128, "upper_bounds", map(129, 130, "bytes")),
        optional(131, "key_metadata", "bytes"),
        optional(132, "split_offsets", list(133, "long")),
        optional(135, "equality_ids", list(136, "int")),
        optional(140, "sort_order_id", "int"),
        optional(143, "referenced_data_file", "string"),
      ),
    ),
  );

export const MANIFEST_SCHEMA = record(
  "manifest_file",
  required(500, "manifest_path", "string"),
  required(501, "manifest_length", "long"),
  required(502, "partition_spec_id", "int"),
  required(517, "content", "int"),
  required(515, "sequence_number", "long"),
  required(516, "min_sequence_number", "long"),
  required(503, "added_snapshot_id", "long"),
  ...STATES.map((state, at) => required(504 + at, `${state}_files_count`, "int")),
  ...STATES.map((state, at) => required(512 + at, `${state}_rows_count`, "long")),
  optional(
    507,
    "partitions",
    list(
      508,
      record(
        "r508",
        required(509, "contains_null", "boolean"),
        optional(518, "contains_nan", "boolean"),
        optional(510, "lower_bound", "bytes"),
        optional(511, "upper_bound", "bytes"),
      ),
    ),
  ),
  optional(519, "key_metadata", "bytes"),
);

/** Readers go by field id, so a name only has to be valid in Avro, and unique. */
function partitionFields({ fields }: BoundSpec): AvroField[] {
  return fields.map(({ "field-id": id, name, type }) => {
    const isValid = /^[a-z_]\w*$/i.test(name);
    return optional(id, isValid ? name : `_${name.replace(/\W/g, "_")}_${id}`, avroType(type, `fixed_${id}`));
  });
}

function avroType(type: Type, name: string): AvroSchema {
  switch (type.kind) {
    case "date":
      return { type: "int", logicalType: "date" };
    case "timestamp":
      return { type: "long", logicalType: "timestamp-micros", "adjust-to-utc": !type.local };
    case "uuid":
      return { type: "fixed", name, size: 16, logicalType: "uuid" };
    case "decimal": {
      const { precision, scale } = type;
      const size = Math.ceil((precision * Math.log2(10) + 1) / 8);
      return { type: "fixed", name, size, logicalType: "decimal", precision, scale };
    }
    case "bytes":
      return type.size ? { type: "fixed", name, size: type.size } : "bytes";
    default:
      return type.time ? { type: "long", logicalType: type.time } : type.kind;
  }
}
