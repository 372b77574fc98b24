import { expect, test } from "vitest";
import { parseProto } from "../../../../src/formats/protobuf/parse.js";
import { protoReader } from "../../../../src/sources/kafka/values/proto-reader.js";

const [A, B, C] = ["A", "B", "C"].map((name) => `message ${name} { int32 id = 1; }`);
const MAP = "map<string, int32> tags = 1;";
const ENTRY =
  "repeated TagsEntry tags = 1; message TagsEntry { option map_entry = true; string key = 1; int32 value = 2; }";

/** The message that a record is read as, where its indexes lead into the only top-level message. */
function typeAt(members, indexes, message = undefined) {
  const file = parseProto({ name: "", text: `syntax = "proto3"; message O { ${members} }` }, () => undefined);
  const read = protoReader(file, { schema: undefined, message, hasTypeName: true, isChecked: false }, () => {});
  const zigzags = [indexes.length + 1, 0, ...indexes].map((number) => 2 * number);
  return JSON.parse(read({ id: 1, body: Buffer.of(...zigzags, 8, 1) }).text)._type;
}

// Confluent's Python serializer counts a map's entry among the nested messages. Java's leaves it out if it normalizes.
test.each([
  [`${A} ${B}`, [1], undefined, "O.B"],
  [`${MAP} ${A}`, [0], undefined, "O.A"],
  [`${MAP} ${A}`, [1], undefined, "O.A"],
  [`${MAP} ${A} ${B}`, [2], undefined, "O.B"],
  [`${MAP} ${A} ${B}`, [1], "O.A", "O.A"],
  [`${MAP} ${A} ${B}`, [1], "O.B", "O.B"],
  [`${MAP} message N { ${MAP} ${A} } ${B}`, [1, 1], undefined, "O.N.A"],
  [`${ENTRY} ${A} ${B}`, [1], undefined, "O.A"],
])("in %s the indexes %j, with message %s, name %s", (members, indexes, message, name) => {
  expect(typeAt(members, indexes, message)).toBe(name);
});

test.each([
  [`${MAP} ${A} ${B}`, [1], undefined, /may be O.A or O.B.*"message"/],
  [`${MAP} ${A} ${B} ${C}`, [1], "O.C", /may be O.A or O.B/],
  [`${MAP} ${A}`, [2], undefined, /at 0.2, which the schema lacks/],
  [`${ENTRY} ${A}`, [0], undefined, /at 0.0, which the schema lacks/],
])("in %s the indexes %j, with message %s, are refused", (members, indexes, message, reason) => {
  expect(() => typeAt(members, indexes, message)).toThrow(reason);
});
