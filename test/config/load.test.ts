import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { loadConfig } from "../../src/config/load.js";
import { configSchema } from "../../src/config/schema.js";
import { printJson } from "../../src/core/json.js";
import { compile } from "../../src/plan/plan.js";
import { tempDir } from "../support/project.js";

const BASE = "name: p\nsource: { type: file, path: rows.csv }\n";

function load(text, env = {}, files = {}) {
  const dir = tempDir({ "p.yaml": text, ...files });
  try {
    return { dir, ...loadConfig(join(dir, "p.yaml"), env, configSchema) };
  } catch (error) {
    return { error: error.message.replaceAll(`${dir}/`, "") };
  }
}

describe("a config", () => {
  test("has the documented defaults, and paths relative to its file", () => {
    const loaded = load(`${BASE}request: { url: "http://api.test/{id}" }`);
    const plan = compile(loaded, {});
    expect(plan).toMatchObject({
      concurrency: { limit: 20 },
      order: "none",
      checkpoint: { rows: 10_000, interval: 1000 },
      sinks: [{ dataPath: join(loaded.dir, ".rowcall/v1/p") }],
    });
    expect(plan.source.describe()).toEqual([["source", `csv file ${join(loaded.dir, "rows.csv")}`]]);
    expect(compile(loaded, { ROWCALL_DATA_DIR: "/data" }).sinks[0].dataPath).toBe("/data/v1/p");
  });

  test("may be JSON, with tabs and a byte-order mark", () => {
    const json = JSON.stringify({ name: "p", source: { type: "file", path: "a.csv" }, concurency: 1 }, null, "\t");
    expect(load(`\uFEFF${json}`).error).toBe('p.yaml:7:2: unknown key "concurency". Did you mean "concurrency"?');
  });

  test("takes values from variables, defaults and files, without their changing its structure", () => {
    const text = `${BASE}concurrency: \${N}
request:
  url: \${URL:-http://api.test/{id}}
  headers: { A: "\${file:token.txt}", B: "\${TRICK}", C: "$\${KEPT}", D: "\${EMPTY:-fallback}" }
  body: { n: 9007199254740993 }`;
    const { config } = load(text, { N: "7", TRICK: 'x", E: "y', EMPTY: "" }, { "token.txt": "from-file\n" });

    expect(config.concurrency).toBe(7);
    expect(config.request[0].url).toBe("http://api.test/{id}");
    expect(config.request[0].headers).toEqual({ A: "from-file", B: 'x", E: "y', C: "${KEPT}", D: "fallback" });
    expect(printJson(config.request[0].body)).toBe('{"n":9007199254740993}');
  });

  test.each([
    [`${BASE}concurency: 5`, 'p.yaml:3:1: unknown key "concurency". Did you mean "concurrency"?'],
    [
      `${BASE}request:\n  url: http://a.test\n  timeuot: 5s`,
      'p.yaml:5:3: unknown key "timeuot". Did you mean "timeout"?',
    ],
    [`${BASE}request:\n  method: GET`, "p.yaml:3:1: request.url is missing."],
    [`${BASE}concurrency: 0`, "p.yaml:3:14: concurrency must be a whole number from 1 to 10000"],
    [`${BASE}checkpoint: { interval: 5 }`, "p.yaml:3:25: checkpoint.interval must be a number above 0 with a unit"],
    [`${BASE}order: keys`, 'p.yaml:3:8: order cannot be "keys". Did you mean "key"?'],
    [`${BASE}order: key`, 'p.yaml:3:8: order is "key", but a file has no keys.'],
    ["name: p\nsource: { type: kafak }", 'p.yaml:2:17: source.type cannot be "kafak". Did you mean "kafka"?'],
    ["name: p\nsource: { type: file, path: a.text }", "p.yaml:2:29: source.path has no known ending."],
    [`${BASE}request:\n  url: \${API}/x`, "p.yaml:4:8: the variable API is not set."],
    [`${BASE}request:\n  url: \${file:gone}`, "p.yaml:4:8: cannot read gone: no such file."],
    [`${BASE}request:\n  url: api.test/{id}`, "p.yaml:4:8: request.url must start with http:// or https://"],
    [`${BASE}request:\n  url: http://a.test/{user id}`, 'Write the field "user id" as user%20id'],
    [
      `${BASE}request:\n  url: http://a.test\n  headers:\n    X-Tenant: {tenant}`,
      "p.yaml:6:5: request.headers.X-Tenant must be text.",
    ],
    [
      `${BASE}request:\n  url: http://a.test\n  middleware:\n    - { type: retry, atempts: 2 }`,
      'p.yaml:6:22: unknown key "atempts"',
    ],
    [`${BASE}sinks: [{ type: clickhouse, url: \${URL} }]`, "A value with braces in it may need quotes."],
    [`${BASE}concurrency: many`, 'p.yaml:3:14: concurrency must be a whole number from 1 to 10000, or "auto".'],
    [
      `${BASE}request: { url: "https://{host}/x" }`,
      'p.yaml:3:1: request lets rows choose the host, so it needs "allow_origins',
    ],
    [`${BASE}request: { raw: true }`, "allow_origins"],
    [`${BASE}request: { url: "http://a.test/{id}", batch: { size: 5 } }`, 'cannot use the field "id"'],
    [`${BASE}request: { url: "http://a.test", body: '{"a": "{a}"}' }`, "request.body must be a structure"],
    [
      `${BASE}request: { url: "http://a.test", auth: { type: bearer, tokne: x } }`,
      'unknown key "tokne". Did you mean "token"?',
    ],
    [
      `${BASE}request: { url: "http://a.test", auth: { type: api_key, value: x } }`,
      'request.auth needs "header" or "query"',
    ],
    [
      `${BASE}request:\n  - { name: a, url: "http://a.test/{b.body.x}" }\n  - { name: b, url: "http://a.test" }`,
      'p.yaml:4:5: request[0] uses {b.body.x}, but "b" is not an earlier request.',
    ],
    [
      `${BASE}request:\n  - { name: a, url: "http://a.test" }\n  - { name: b, url: "http://a.test/{a.x}" }`,
      "Write {a.body.FIELD}",
    ],
    [`${BASE}request:\n  - { url: "http://a.test", timeuot: 1s }`, 'p.yaml:4:29: unknown key "timeuot"'],
    [`${BASE}request: 5`, "request must be a section with keys, or a list of them."],
    [`${BASE}name: q`, "p.yaml:3:1: Map keys must be unique."],
    ["", "p.yaml:1:1: the config has no value."],
  ])("%j is refused with its place and cause", (text, message) => {
    expect(load(text).error).toContain(message);
  });

  test("lets a sink's keys go above its URL", async () => {
    const loaded = load(
      `${BASE}sinks: [{ type: clickhouse, url: "http://a:p%40ss@ch.test:8123/one/", database: two }]`,
    );
    const plan = compile(loaded, {});
    const { login, ...server } = (await plan.sinks[0].create(plan)).location.server;
    expect({ ...server, ...login() }).toMatchObject({
      url: "http://ch.test:8123",
      username: "a",
      password: "p@ss",
      database: "two",
    });
    expect(load(`${BASE}sinks: [{ type: clickhouse, url: "http://ch.test/?database=x" }]`).error).toContain(
      "takes no query",
    );
  });

  test("reports every problem at once", () => {
    expect(load(`${BASE}order: 1\nconcurrency: x\nrequst: {}`).error.split("\n")).toHaveLength(3);
  });
});
