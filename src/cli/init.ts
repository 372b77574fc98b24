import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { messageOf, UsageError } from "../core/errors.js";
import { starterConfig, starterRows } from "../demo/starter.js";
import { EXIT } from "./exit-code.js";
import { invocation } from "./invocation.js";

export async function init(given = "rowcall.yaml"): Promise<number> {
  const file = /\.ya?ml$/.test(given) ? given : join(given, "rowcall.yaml");
  const name = basename(file)
    .replace(/\.ya?ml$/, "")
    .replace(/\W/g, "_");
  const rowsName = `${name}-rows.csv`;
  const rowsFile = join(dirname(file), rowsName);
  const taken = [file, rowsFile].find(existsSync);
  if (taken) throw new UsageError(`${taken} exists. Name another file: ${invocation()} init other.yaml`);
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, starterConfig(name, rowsName));
    writeFileSync(rowsFile, starterRows(10));
  } catch (error) {
    throw new UsageError(`cannot write ${file}: ${messageOf(error)}`);
  }
  console.log(`Wrote ${file} and ${rowsFile}. Point the config at your rows and your API, then:

  ${invocation()} try ${file} --dry
  ${invocation()} run ${file}
  ${invocation()} results ${file} --format table

To run it as it is, first start the demo API in another terminal: ${invocation()} demo --serve`);
  return EXIT.finished;
}
