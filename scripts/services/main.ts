import { tmpdir, userInfo } from "node:os";
import { join } from "node:path";
import { APICURIO, COMPOSE, ICEBERG_REST, KAFKA, MINIO, MYSQL, PYTHON } from "./needs.js";
import { RELEASE_NEEDS } from "./releases.js";
import { Stack } from "./stack.js";

const DOWNLOADS = [KAFKA, APICURIO, ICEBERG_REST, MINIO, MYSQL, PYTHON, COMPOSE, ...RELEASE_NEEDS];

const [command, ...names] = process.argv.slice(2);
const stack = new Stack(join(tmpdir(), `rowcall-services-of-${userInfo().username}`));

function printEnv(): void {
  for (const [name, value] of Object.entries(stack.env())) console.log(`${name}=${value}`);
}

function fail(message: string, exitCode = 1): void {
  console.error(message);
  process.exitCode = exitCode;
}

/** Downloads those whose names begin so. */
function install(start: string): void {
  const wanted = DOWNLOADS.filter(({ name }) => name.toLowerCase().startsWith(start.toLowerCase()));
  if (wanted.length === 0) fail(`"${start}" is not one of ${DOWNLOADS.map(({ name }) => name).join(", ")}`, 2);
  for (const { name, obstacle, download, remedy } of wanted) {
    const reason = obstacle();
    if (reason) fail(`Not installed. ${name}: ${reason}. Run: ${remedy}`);
    else download?.();
  }
}

switch (command) {
  case "up":
    for (const reason of (await stack.up(process.env)).values()) fail(`Not started. ${reason}`);
    printEnv();
    break;
  case "install":
    for (const name of names.length > 0 ? names : [""]) install(name);
    break;
  case "down":
    await stack.down();
    break;
  case "env":
    printEnv();
    break;
  default:
    fail("usage: npm run services -- up | down | env | install [NAME...]", 2);
}
