import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import protobuf from "protobufjs";
import { describe, expect, test } from "vitest";
import { parseJson, printJson } from "../../../src/core/json.js";
import { messageDecoder } from "../../../src/formats/protobuf/decode.js";
import { adapted } from "../../../src/formats/protobuf/message.js";
import { parseProto } from "../../../src/formats/protobuf/parse.js";
import { readProto } from "../../../src/formats/protobuf/proto-file.js";
import { messagesOf, recordMessages, rowType } from "../../../src/formats/protobuf/row-type.js";
import { coerce, isCoercible } from "../../../src/types/coerce.js";
import { incompatibility } from "../../../src/types/evolution.js";
import { parseSchema } from "../../../src/types/schema.js";
import { toAvro } from "../../../src/types/to-avro.js";
import { EVERY_PROTO_TYPE } from "../../support/peer.js";
import { tempDir } from "../../support/project.js";

const fileOf = (text, syntax = 'syntax = "proto3";') => parseProto({ name: "", text: syntax + text }, () => undefined);
const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");

function decoderOf(text, syntax = undefined, onUnknown = (_message, _number) => {}) {
  const [message] = fileOf(text, syntax).messages;
  return messageDecoder(message, rowType([message]), onUnknown);
}

const rowOf = (text, bytes, syntax = undefined) => decoderOf(text, syntax)(hex(bytes)).text;

describe("a Protobuf record", () => {
  test.each([
    ["the last of two values", "int32 a = 1;", "0801 0802", '{"a":2}'],
    [
      "a message in two parts",
      "N n = 1; message N { int32 a = 1; repeated int32 b = 2; }",
      "0a04 08011001 0a02 1002",
      '{"n":{"a":1,"b":[1,2]}}',
    ],
    ["the last field of a oneof", "oneof o { int32 a = 1; string b = 2; }", "1201 78 0800", '{"a":0,"b":null}'],
    ["a list both packed and not", "repeated int32 a = 1;", "0801 0a02 0203 0804", '{"a":[1,2,3,4]}'],
    [
      "an enum's unknown value and its alias",
      "repeated E e = 1; enum E { option allow_alias = true; A = 0; B = 0; }",
      "0800 0807",
      '{"e":["A","7"]}',
    ],
    [
      "a map with a repeated key and an empty entry",
      "map<bool, int32> m = 1;",
      "0a04 08011001 0a04 08011002 0a00",
      '{"m":{"true":2,"false":0}}',
    ],
    [
      "a key named __proto__",
      "map<string, int32> m = 1;",
      "0a0d 0a09 5f5f70726f746f5f5f 1001",
      '{"m":{"__proto__":1}}',
    ],
    ["a negative zero", "float a = 1;", "0d 00000080", '{"a":0}'],
    ["a whole second", "google.protobuf.Timestamp t = 1;", "0a02 0801", '{"t":"1970-01-01T00:00:01.000Z"}'],
    ["Confluent's decimal", "confluent.type.Decimal d = 1;", "0a05 0a01fb 1802", '{"d":"-0.05"}'],
    ["Google's money", "google.type.Money m = 1;", "0a02 1005", '{"m":{"currency_code":"","units":5,"nanos":0}}'],
    ["an empty message", "google.protobuf.Empty e = 1;", "0a00", '{"e":{}}'],
  ])("may have %s", (_, fields, bytes, row) => {
    const { text, typed } = decoderOf(`message M { ${fields} }`)(hex(bytes));
    expect(text).toBe(row);
    expect(typed.values).toEqual(coerce(typed.schema, parseJson(row)));
  });

  test("lacks a field: it is null, or the default that its syntax or edition gives", () => {
    const proto2 =
      "message M { optional int32 a = 1; optional uint64 b = 2 [default = 0xFFFFFFFFFFFFFFFF]; optional int32 c = 3 [default = -010]; }";
    expect(rowOf(proto2, "", "")).toBe('{"a":null,"b":18446744073709551615,"c":-8}');
    const edition = "message M { int32 a = 1; int32 b = 2 [features.field_presence = IMPLICIT]; }";
    expect(rowOf(edition, "", 'edition = "2023";')).toBe('{"a":null,"b":0}');
    expect(() => rowOf("message M { required int32 a = 1; }", "", "")).toThrow('the required field "a" is missing');
  });

  test("has fields that the schema lacks: they are skipped and reported", () => {
    const unknown = [];
    const decode = decoderOf("message M { int32 a = 1; }", undefined, (...field) => unknown.push(field.join(" ")));
    expect(decode(hex("1001 1a0178 2308012b2c24 2d00000000 310000000000000000 0805")).text).toBe('{"a":5}');
    expect(unknown).toEqual([2, 3, 4, 5, 6].map((number) => `M ${number}`));
  });

  test.each([
    ["string a = 1;", "0801", 'the field "a" of M was written with another type'],
    ["string a = 1;", "0a01 ff", "not UTF-8"],
    ["M m = 1; string a = 2;", "0a02 1202 7878", "end too early"],
    ["repeated fixed32 a = 1;", "0a03 000000 00", "end too early"],
    ["int32 a = 1;", "08 ffffffffffffffffffff01", "more than 64 bits"],
    ["int32 a = 1;", "0000", "no field can have the number 0"],
    ["int32 a = 1;", "14", "wire type 4"],
    ["int32 a = 1;", "13".repeat(200), "nests deeper"],
    ["M m = 1;", "0b".repeat(200), "nests deeper"],
    ["google.protobuf.Timestamp t = 1;", "0a0b 10ffffffffffffffffff01", "out of range"],
    ["confluent.type.Decimal d = 1;", "0a06 18ffffffff07", "out of range"],
  ])("with %s is refused for bad bytes, %#", (fields, bytes, reason) => {
    expect(() => rowOf(`message M { ${fields} }`, bytes)).toThrow(reason);
  });

  test("cannot make a huge row of many empty messages", () => {
    const wide = Array.from({ length: 500 }, (_, at) => `int32 f${at} = ${at + 2};`).join("");
    expect(() => rowOf(`message M { repeated M m = 1; ${wide} }`, "0a00".repeat(5000))).toThrow("fields in all");
  });

  test("that is damaged gives an error, or a row whose columns agree with its text", () => {
    const schema = readProto(EVERY_PROTO_TYPE, undefined, false);
    const decode = messageDecoder(messagesOf(schema)[0], schema, () => {});
    const root = Object.assign(new protobuf.Root(), {
      resolvePath: (_, path) => join(EVERY_PROTO_TYPE, "../..", path),
    });
    const Every = root.loadSync("shop/every_type.proto").lookupType("Every");
    const whole = Every.encode(
      Every.fromObject({
        ...{
          id: -1,
          s32: -3,
          f32: 7,
          big: "-9007199254740993",
          s64: -9,
          u64: "18446744073709551615",
          sf64: -1,
          ratio: 1.1,
        },
        ...{ exact: 0.1, flag: true, text: "é", blob: "AP8=", kind: 2, packed: [1, -300], unpacked: [1], phone: 5 },
        ...{ scores: { x: 1 }, links: { 1: { label: "a" } }, place: { city: "Q" }, chain: { next: { label: "b" } } },
        ...{ at: { seconds: 1.7e9, nanos: 123456789 }, took: { seconds: 1, nanos: 5 }, wrapped: { value: 3 } },
        extra: { fields: { a: { listValue: { values: [{ numberValue: 1 }, { nullValue: 0 }] } } } },
      }),
    ).finish();
    const edit = fc.tuple(fc.nat(whole.length), fc.nat(2), fc.array(fc.nat(255), { maxLength: 2 }));
    const outcomes = { read: 0, refused: 0 };
    const damage = (edits) => {
      const bytes = [...whole];
      for (const [at, removed, added] of edits) bytes.splice(at, removed, ...added);
      let row: ReturnType<typeof decode>;
      try {
        row = decode(Buffer.from(bytes));
      } catch (error) {
        // A TypeError or a RangeError would be a fault of the reader's.
        expect(error.constructor).toBe(Error);
        outcomes.refused++;
        return;
      }
      outcomes.read++;
      const fields = parseJson(row.text);
      expect(row.typed?.values).toEqual(isCoercible(schema, fields) ? coerce(schema, fields) : undefined);
    };
    fc.assert(fc.property(fc.array(edit, { maxLength: 3 }), damage), { seed: 18, numRuns: 1500 });
    expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(250);
  });

  test("of an older version has the newer names and defaults, and keeps what was removed", () => {
    const [old] = fileOf("message M { int32 a = 1; string gone = 2; N n = 3; } message N { int32 x = 1; }").messages;
    const [now] = fileOf(
      "message M { int64 b = 1; N n = 3; bool a = 4; } message N { int32 y = 1; int32 z = 2; }",
    ).messages;
    expect(messageDecoder(adapted(old, now), undefined, () => {})(hex("0807 120178 1a020801")).text).toBe(
      '{"b":7,"n":{"y":1,"z":0},"a":false,"gone":"x"}',
    );
  });
});

describe("a .proto file", () => {
  test("has columns that come back from their stored form unchanged", () => {
    const schema = readProto(EVERY_PROTO_TYPE, "Every", false);
    const stored = parseSchema(printJson(toAvro(schema)));
    expect(incompatibility(stored.fields, schema.fields)).toBeUndefined();
    expect(coerce(stored, { extra: { a: 1 } })).toMatchObject({ extra: '{"a":1}', u64: "0" });
  });

  test("gives the messages that are no part of another, and looks names up from the inside", () => {
    const file = fileOf(
      "package p; message A {} message B { message A { int32 x = 1; } A inner = 1; map<string, .p.A> outer = 2; } message C { C c = 1; }",
    );
    expect(recordMessages(file, undefined).map(({ name }) => name)).toEqual(["p.B", "p.C"]);
    expect([file.named("B").fields[0].of.name, file.named("A").name, file.named("B.A").name]).toEqual([
      "p.B.A",
      "p.A",
      "p.B.A",
    ]);
  });

  test.each([
    ["message Order {} message Refund {}", undefined, 'Set "message" to the one that the topic holds: Order, Refund'],
    ["message Order {}", "Ordr", 'Did you mean "Order"?'],
    [
      'import "a/b.proto"; message M { B b = 1; }',
      undefined,
      "M.b has the type B, which is not defined. These imports were not found: a/b.proto",
    ],
    ['import "bad.proto"; message M {}', undefined, /in its import .*bad.proto: .*line 2/],
    ["\n\nmessage M { int32 a = ; }", undefined, /cannot use the schema .*m.proto: .*line 3/],
    ["enum E { A = 0; }", undefined, "it has no message"],
  ])("is refused with a reason: %s", (text, message, reason) => {
    const dir = tempDir({ "bad.proto": "\nmessage {" });
    mkdirSync(join(dir, "sub"));
    writeFileSync(join(dir, "sub/m.proto"), `syntax = "proto3"; ${text}`);
    expect(() => readProto(join(dir, "sub/m.proto"), message, false)).toThrow(reason);
  });

  test("needs no import that only gives options, and may import in a circle", () => {
    const dir = tempDir({
      "a.proto":
        'syntax = "proto3"; import "validate/validate.proto"; import "b.proto"; message A { B b = 1 [(validate.rules).message = {required: true}]; }',
      "b.proto": 'syntax = "proto3"; import "a.proto"; message B { string s = 1; }',
    });
    expect(readProto(join(dir, "a.proto"), undefined, false).fields.map(({ name }) => name)).toEqual(["b"]);
  });
});
