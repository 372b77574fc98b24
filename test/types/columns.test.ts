import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parseJson } from "../../src/core/json.js";
import { responseColumns } from "../../src/types/columns.js";
import { timestamp } from "../../src/types/scalars.js";
import { readSchema } from "../../src/types/schema.js";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL } from "../support/clickhouse.js";
import { idsCsv, project, tempDir } from "../support/project.js";
import { PUBLIC_DATA } from "../support/public-data.js";
import { logical, record } from "../support/schemas.js";

const MONEY = logical("bytes", "decimal", { precision: 20, scale: 2 });

function read(field, json) {
  const dir = tempDir({ "s.avsc": JSON.stringify({ type: "record", name: "R", fields: [{ name: "f", ...field }] }) });
  return responseColumns(readSchema(join(dir, "s.avsc")), undefined, "").read(parseJson(json)).f;
}

describe("a value is checked against its Avro type", () => {
  test.each([
    [{ type: "long" }, "9007199254740993", "9007199254740993"],
    [{ type: { type: "long" } }, '"-4503599627370497"', -4_503_599_627_370_497],
    [{ type: "int" }, "1.0e2", 100],
    [{ type: ["null", "int", "long"] }, "5", 5],
    [{ type: ["int", "string"] }, '"5"', '"5"'],
    [{ type: record({}, "Empty") }, '{"a":1}', '{"a":1}'],
    [{ type: MONEY }, "-0.5", "-0.50"],
    [{ type: MONEY }, "123456789012345678.91", "123456789012345678.91"],
    [{ type: logical("int", "date") }, "-1", "1969-12-31"],
    [{ type: "long", logicalType: "timestamp-millis" }, '"2025-01-15T13:30:00.1234+03:30"', "2025-01-15 10:00:00.123"],
    [{ type: logical("long", "timestamp-micros") }, "-1", "1969-12-31 23:59:59.999999"],
    [{ type: { type: "enum", name: "E", symbols: ["A", "OTHER"], default: "OTHER" } }, '"NEW"', "OTHER"],
  ])("%j takes %s", (field, json, expected) => {
    expect(read(field, `{"f":${json}}`)).toEqual(expected);
  });

  test.each([
    ["int", "2147483648", 'the field "f" must be an int, and is 2147483648'],
    ["int", "1.5", "must be an int"],
    ["int", '"1"', "must be an int"],
    ["long", "9223372036854775808", "must be a long"],
    ["float", "1e39", "must be a float"],
    ["string", "null", "must be a string, and is null"],
    [MONEY, "0.001", "must be a decimal"],
    [logical("int", "date"), '"2025-02-30"', "must be a date"],
    [logical("long", "timestamp-millis"), "1700000000000000", "must be a timestamp"],
    [logical("int", "date"), "20250101", "must be a date"],
    [logical("string", "uuid"), '"123"', "must be a uuid"],
    [["int", "string"], "true", "must be an int or a string"],
    [{ type: "array", items: record({ n: "int" }, "Item") }, '[{"n":1},{}]', 'the field "f.1.n" is missing'],
  ])("%j refuses %s", (type, json, message) => {
    expect(() => read({ type }, `{"f":${json}}`)).toThrow(message);
  });

  test("a value that nests too deep fails its row, and nothing else", () => {
    expect(() => read({ type: "string" }, `{"f":${"[".repeat(6000)}${"]".repeat(6000)}}`)).toThrow(
      "nests deeper than 200 levels",
    );
  });

  test("a field that is absent takes its alias, its default or null", () => {
    expect(read({ type: "int", aliases: ["user-id"] }, '{"user-id":3}')).toBe(3);
    expect(read({ type: "int", default: 7 }, "{}")).toBe(7);
    expect(read({ type: ["null", "int"] }, "{}")).toBe(null);
  });

  test("a time is the same instant as a number or in any zone", () => {
    fc.assert(
      fc.property(fc.integer({ min: -2e12, max: 1e13 }), fc.integer({ min: -12, max: 12 }), (ms, hours) => {
        const zone = `${hours < 0 ? "-" : "+"}${String(Math.abs(hours)).padStart(2, "0")}:00`;
        const expected = new Date(ms).toISOString().replace("T", " ").replace("Z", "");
        expect([
          timestamp(ms, 3),
          timestamp(new Date(ms + hours * 3_600_000).toISOString().replace("Z", zone), 3),
        ]).toEqual([expected, expected]);
      }),
    );
  });
});

describe.each(CLICKHOUSE_URL ? ["embedded", "server"] : ["embedded"])("typed columns in ClickHouse, %s", (kind) => {
  const sinks = [{ type: "clickhouse", url: kind === "server" ? CLICKHOUSE_URL : undefined }];
  const typedProject = (api, schema, response = {}, rows = 1) =>
    project(
      { sinks, request: { url: `${api.url}/{id}`, response: { schema: "s.avsc", ...response } } },
      { "rows.csv": idsCsv(rows), "s.avsc": JSON.stringify(schema) },
    );

  test("hold exact values, and nulls for a row that does not fit, which keeps its body", async () => {
    const schema = record({
      big: "long",
      ratio: "double",
      price: MONEY,
      born: logical("int", "date"),
      seen: logical("long", "timestamp-micros"),
      ref: logical("string", "uuid"),
      tags: { type: "array", items: ["null", "string"] },
      counts: { type: "map", values: "long" },
      home: ["null", record({ city: "string", floor: "int" }, "Home")],
      away: ["null", "Home"],
    });
    const fits = `{"data":{"big":9007199254740993,"ratio":0.30000000000000004,"price":123456789012345678.90,"born":"1950-03-01","seen":"2025-01-15T11:00:00.000001+01:00",
      "ref":"123e4567-e89b-12d3-a456-426614174000","tags":["a",null,"\\ud800"],"counts":{"x":1},"home":{"city":"Oslo","floor":-1},"extra":1}}`;
    const bodies = [fits, fits.replace("-1}", "2147483648}"), "<html>"];
    const pipeline = typedProject(await startApi(({ id }) => ({ body: bodies[id] })), schema, { path: "data" }, 3);
    await pipeline.run();
    const { stdout } = await pipeline.cli("results");
    const [good, wrapped, html] = stdout
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));

    expect(stdout).toContain('"big":9007199254740993,"ratio":0.30000000000000004,"price":123456789012345678.90,');
    expect(good).toMatchObject({
      ok: true,
      born: "1950-03-01",
      seen: "2025-01-15T10:00:00.000001Z",
      ref: "123e4567-e89b-12d3-a456-426614174000",
      tags: ["a", null, "\uFFFD"],
      counts: { x: 1 },
      home: { city: "Oslo", floor: -1 },
      away: { city: null, floor: null },
    });
    expect(wrapped).toMatchObject({ ok: false, error_kind: "response", response_body: bodies[1], big: null, tags: [] });
    expect(wrapped.error).toBe('the field "home.floor" must be an int, and is 2147483648');
    expect(html).toMatchObject({ ok: false, error: expect.stringContaining("not JSON"), response_body: "<html>" });
  });

  test("are added to an existing table, and a change of type is refused before the first call", async () => {
    const api = await startApi(() => ({ body: { a: 1, b: "x" } }));
    const pipeline = typedProject(api, record({ a: "int" }));
    const rerun = (schema, rows) => {
      writeFileSync(join(pipeline.dir, "s.avsc"), JSON.stringify(schema));
      writeFileSync(join(pipeline.dir, "rows.csv"), idsCsv(rows));
      return pipeline.run();
    };
    await pipeline.run();
    await rerun(record({ a: "int", b: "string" }), 2);

    expect(await pipeline.results()).toMatchObject([
      { a: 1, b: null },
      { a: 1, b: "x" },
    ]);
    expect(await rerun(record({ a: "string" }), 3)).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/field .*a.* was an int, and is now a string/),
    });
    expect(api.calls).toHaveLength(2);
  });

  test.skipIf(!existsSync(PUBLIC_DATA))("can be made for every Avro type", async () => {
    const body = {
      ...{
        intField: 1,
        longField: 2,
        stringField: "s",
        boolField: true,
        floatField: 1.5,
        doubleField: 2.5,
        bytesField: "AAE=",
        nullField: null,
      },
      ...{
        arrayField: [1.5],
        mapField: { k: { label: "l" } },
        unionField: ["AAE="],
        enumField: "B",
        fixedField: "AAECAwQFBgcICQoLDA0ODw==",
      },
      recordField: { label: "root", children: [{ label: "leaf", children: [] }] },
    };
    const pipeline = typedProject(
      await startApi(() => ({ body })),
      {},
      { schema: join(PUBLIC_DATA, "avro/interop.avsc") },
    );
    await pipeline.run();
    await pipeline.run();

    expect(await pipeline.results()).toMatchObject([
      {
        ...body,
        ok: true,
        unionField: '["AAE="]',
        recordField: { label: "root", children: ['{"label":"leaf","children":[]}'] },
      },
    ]);
  });
});

test("a field that clashes with a column of the result names the way out, which works", async () => {
  const files = { "s.avsc": JSON.stringify(record({ url: "string" })) };
  const check = (response) => project({ request: { url: "http://127.0.0.1:1/", response } }, files).cli("check");

  expect(await check({ schema: "s.avsc" })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('Add "prefix: api_"'),
  });
  expect((await check({ schema: "s.avsc", prefix: "api_" })).stdout).toContain("api_url Nullable(String)");
});
