import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { openSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const BIN = join(import.meta.dirname, "../../dist/cli/main.js");

/** Keeps so many workers running, as an orchestrator would. */
export class Workers {
  /** By the number in its token. Each new process has the next number. */
  readonly running = new Map<number, ChildProcess>();
  /** Exits that no signal caused, such as that of a worker which starts while a server is away. */
  exits = 0;
  private readonly log: number;
  private readonly keepers: Promise<void>[];
  private started = 0;
  private isStopping = false;

  constructor(
    config: string,
    count: number,
    logPath: string,
    private readonly env: NodeJS.ProcessEnv,
  ) {
    this.log = openSync(logPath, "a");
    this.keepers = Array.from({ length: count }, () => this.keep(config));
  }

  async stop(signal: NodeJS.Signals): Promise<void> {
    this.isStopping = true;
    for (const child of this.running.values()) {
      child.kill(signal);
      child.kill("SIGCONT");
    }
    await Promise.all(this.keepers);
  }

  private async keep(config: string): Promise<void> {
    while (!this.isStopping) {
      const number = ++this.started;
      const env = { ...this.env, WORKER_TOKEN: `worker-${String(number).padStart(6, "0")}` };
      // Linux shares the processor by session. In one of their own, busy workers do not starve the API in this process.
      const child = spawn(process.execPath, [BIN, "run", config], {
        env,
        detached: true,
        stdio: ["ignore", this.log, this.log],
      });
      this.running.set(number, child);
      const [code] = await once(child, "exit");
      this.running.delete(number);
      if (code === null || this.isStopping) continue;
      this.exits++;
      await sleep(2000);
    }
  }
}
