import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { SINKS } from "../src/sinks/list.js";
import { SOURCES } from "../src/sources/list.js";
import { cycleIn } from "../src/workflow/graph.js";
import { tempDir } from "./support/project.js";

const ROOT = join(import.meta.dirname, "..");
const SRC = join(ROOT, "src");

/** A file may import from its own line, and from the lines below. The longest name that matches a file decides. */
const LAYERS = [
  ["cli", "index.ts"],
  ["workflow", "plan/pipeline.ts", "export"],
  // The wiring of each feature.
  ["monitor/start.ts", "leftovers/leftover-count.ts", "replay/planned-replay.ts", "report/reporting.ts"],
  ["plan"],
  // These put together the options that each component keeps beside its code.
  [
    "config/schema.ts",
    "config/outline.ts",
    "config/rules.ts",
    "config/load.ts",
    "config/find-secrets.ts",
    "config/interpolate.ts",
  ],
  ["monitor"],
  ["actors"],
  ["report", "replay"],
  ["leftovers", "refresh"],
  ["sinks"],
  ["sources"],
  ["clients"],
  ["formats"],
  ["answer-log"],
  ["rows"],
  ["http"],
  ["expr"],
  ["types", "streams", "config"],
  ["core"],
];

const files = readdirSync(SRC, { recursive: true }).filter((name) => name.endsWith(".ts"));
const textOf = (file) => readFileSync(join(SRC, file), "utf8");
/** Every import, of code or of types. Only an eager one is loaded with its file. */
const imports = new Map(
  files.map((file) => {
    const found = textOf(file).matchAll(
      /^(?:import|export) (type )?[\w\s{},*]+ from "([^"]+)";$|\bimport\("([^"]+)"\)/gm,
    );
    return [file, [...found].map(([, isType, name, lazy]) => ({ name: name ?? lazy, isEager: !isType && !lazy }))];
  }),
);
const pathOf = (file, name) => join(dirname(file), name.replace(/js$/, "ts"));
const own = new Map(
  files.map((file) => [
    file,
    imports.get(file).flatMap(({ name }) => (name.startsWith(".") ? pathOf(file, name) : [])),
  ]),
);
const edges = [...own].flatMap(([file, targets]) => targets.map((target) => ({ file, target })));
const described = (some) => some.map(({ file, target }) => `${file} → ${target}`);

function layerOf(file) {
  const [name] = LAYERS.flat()
    .filter((prefix) => file.startsWith(prefix))
    .sort((a, b) => b.length - a.length);
  expect(name, `${file} is in no layer`).toBeDefined();
  return LAYERS.findIndex((names) => names.includes(name));
}

test("imports point one way, those of types too", () => {
  expect(described(edges.filter(({ file, target }) => layerOf(target) < layerOf(file)))).toEqual([]);
});

test("imports have no cycle, those of types too", () => {
  expect(own.get("sinks/spec.ts")).toContain("sinks/sink.ts");
  expect(cycleIn(own)).toBeUndefined();
});

test("one file imports kafkajs", () => {
  expect(files.filter((file) => /(from |\()"kafkajs/.test(textOf(file)))).toEqual(["clients/kafka/protocol.ts"]);
});

test("no code outside the components tests which source or sink it has", () => {
  const type = `"(${[...SOURCES, ...SINKS].map((spec) => spec.type).join("|")})"`;
  const typeTest = new RegExp(`(type [!=]== |case )${type}|instanceof \\w+(Sink|Source)\\b`);
  expect(files.filter((file) => !/^(sources|sinks)\//.test(file) && typeTest.test(textOf(file)))).toEqual([]);
});

test("a component's folder is reached through its spec, or else for ClickHouse's SQL", () => {
  const sql = /^sinks\/clickhouse\/(connection|table|sql|errors|nulls|result-queries|retention|server\/grants)\.ts$/;
  const reaching = edges.filter(
    ({ file, target }) => /^(sources|sinks)\/\w+\//.test(target) && !/^(sources|sinks)\//.test(file),
  );
  expect(described(reaching.filter(({ target }) => !sql.test(target)))).toEqual([]);
});

test("no folder has more than 22 files directly in it", () => {
  const folders = ["src", "test", "scripts", "bench", "docs"].flatMap((top) =>
    readdirSync(join(ROOT, top), { recursive: true, withFileTypes: true }).flatMap((entry) =>
      entry.isFile() ? entry.parentPath : [],
    ),
  );
  const crowded = [...new Set(folders)].filter((folder) => folders.filter((one) => one === folder).length > 22);
  expect(crowded).toEqual([]);
});

test("the compiler refuses a leader that cannot read back", () => {
  const compilerOptions = { typeRoots: [join(ROOT, "node_modules/@types")] };
  const dir = tempDir({
    "tsconfig.json": JSON.stringify({ extends: join(ROOT, "tsconfig.json"), compilerOptions, include: ["*.mts"] }),
    "leaders.mts": `
      import type { Leader, Ledger, Sink, Sinks } from "${SRC}/sinks/sink.js";
      import type { SinkSpec } from "${SRC}/sinks/spec.js";
      declare const [ledger, leader, keys]: [Sink & Ledger, Leader, Pick<SinkSpec, "type" | "options" | "traits">];
      const making = <Made,>(sink: Made) => ({ ...keys, plan: () => ({ description: "", create: async () => sink }) });
      export const specs: SinkSpec[] = [making(ledger), { ...making(leader), leaderRank: 3 }];
      export const lists: Sinks[] = [[ledger], [leader, ledger]];
      export const refusedSpec: SinkSpec = { ...making(ledger), leaderRank: 3 };
      export const refusedList: Sinks = [ledger, leader];`,
  });
  const compile = () =>
    execFileSync(process.execPath, [join(ROOT, "node_modules/.bin/tsc")], { cwd: dir, encoding: "utf8" });

  let output = "";
  try {
    compile();
  } catch (error) {
    output = error.stdout;
  }
  expect(output.match(/^\S+\(\d+,/gm), output).toEqual(["leaders.mts(8,", "leaders.mts(9,"]);
});

test.each([
  ["cli/main.ts", ["commander"]],
  ["cli/commands/check.ts", ["@marcbachmann/cel-js", "fastest-levenshtein", "lossless-json", "yaml", "zod"]],
])("%s loads only light libraries", (entry, expected) => {
  const [loaded, libraries] = [new Set([entry]), new Set()];
  for (const file of loaded)
    for (const { name } of imports.get(file).filter(({ isEager }) => isEager)) {
      if (name.startsWith(".")) loaded.add(pathOf(file, name));
      else if (!name.startsWith("node:")) libraries.add(name);
    }
  expect([...libraries].sort()).toEqual(expected);
});
