#!/usr/bin/env node
import { Command, CommanderError, InvalidArgumentError, Option } from "commander";
import { codeOf, FatalError, UsageError } from "../core/errors.js";
import { VERSION } from "../core/version.js";
import { EXIT } from "./exit-code.js";

let exitCode: number = EXIT.finished;

/** A command's code is loaded when it runs, which keeps the others quick. */
function lazy<Args extends unknown[]>(
  load: () => Promise<(...args: Args) => Promise<number>>,
): (...args: Args) => Promise<void> {
  return async (...args) => {
    exitCode = await (await load())(...args);
  };
}

function count(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError("It must be a whole number above 0.");
  return Number(text);
}

function formatOption(): Option {
  return new Option("--format <format>", "how to print rows").choices(["jsonl", "csv", "table"]);
}

const program = new Command("rowcall")
  .description("Calls an HTTP API for every row of a Kafka topic or a file, and stores each result exactly once.")
  .version(VERSION)
  .exitOverride();

program
  .command("run <config>")
  .description("run a file to its end, or a topic until stopped")
  .option("--to-end", "stop a topic at the offsets seen at the start")
  .option("--json", "print the closing summary as one object")
  .option("--strict", "exit with 3 if a row failed")
  .action(lazy(async () => (await import("./run.js")).run));
program
  .command("check <config>")
  .description("validate a config and print its plan")
  .option("--connect", "also try the source, the API's address and the sink")
  .action(lazy(async () => (await import("./check.js")).check));
program
  .command("try <config>")
  .description("show the request and response for the first rows, storing and committing nothing")
  .option("-n, --rows <count>", "how many rows", count, 3)
  .option("--dry", "send nothing")
  .action(lazy(async () => (await import("./try.js")).tryRows));
program
  .command("results <config>")
  .description("print the current results in source order")
  .option("--failed", "only rows that failed")
  .option("--limit <count>", "at most so many", count)
  .addOption(formatOption().default("jsonl"))
  .action(lazy(async () => (await import("./results.js")).results));
program
  .command("sql <config> <query>")
  .description("run a query on the pipeline's ClickHouse, where the results are a view named like the pipeline")
  .addOption(formatOption())
  .action(lazy(async () => (await import("./sql.js")).sql));
program
  .command("token-server <config>")
  .description("hold one OAuth2 token for a group of workers")
  .option("--host <address>", "where to listen, instead of 127.0.0.1")
  .option("--port <port>", "instead of 8472", count)
  .action(lazy(async () => (await import("./token-server.js")).tokenServer));
program
  .command("init [config]")
  .description("write a starter config and a few rows")
  .action(lazy(async () => (await import("./init.js")).init));
program
  .command("demo")
  .description("run a whole pipeline against a bundled local API")
  .option("--serve", "only serve that API, for your own configs, until stopped")
  .action(lazy(async () => (await import("./demo.js")).demo));

// A reader such as head may have seen enough.
process.stdout.on("error", (error) => process.exit(codeOf(error) === "EPIPE" ? EXIT.finished : EXIT.unfinished));

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    exitCode = error.exitCode === 0 ? EXIT.finished : EXIT.usage;
  } else {
    console.error(error instanceof FatalError ? error.message : error);
    exitCode = error instanceof UsageError ? EXIT.usage : EXIT.unfinished;
  }
}
// A request to a dead service must not keep the process alive.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write("", resolve))),
);
process.exit(exitCode);
