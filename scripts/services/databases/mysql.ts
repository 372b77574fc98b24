import { spawnSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { createConnection } from "mysql2/promise";
import { cached, downloadObstacle, isCached } from "../cache.js";
import { condaInstall } from "../conda.js";
import { freePort, HOST } from "../ports.js";
import { defineServer, isInstalled, type Server } from "../server.js";

const VERSION = "9.6.0";
const FOLDER = `mysql-${VERSION}`;
const PASSWORD = "only-for-loopback";

/** With a smaller redo log, the server waits for checkpoints while it creates its system tables. */
const SMALL = [
  ...["--innodb-buffer-pool-size=32M", "--innodb-log-buffer-size=2M", "--innodb-redo-log-capacity=32M"],
  ...["--innodb-doublewrite=OFF", "--innodb-flush-method=nosync", "--innodb-flush-log-at-trx-commit=0"],
  ...["--innodb-use-native-aio=OFF", "--performance-schema=OFF", "--skip-log-bin"],
  ...["--auto-generate-certs=OFF", "--sha256-password-auto-generate-rsa-keys=OFF"],
];

/** One process that creates the data folder and then becomes the server, so that stopping it also ends the first step. */
const CREATE_AND_SERVE = '[ -d data ] || "$0" "$@" --initialize-insecure && exec "$0" "$@" --init-file="$PWD/init.sql"';

/** MariaDB installs programs of the same names. */
function isOnPath(): boolean {
  return ["mysqld", "mysql"].every((name) => {
    const { status, stdout } = spawnSync(name, ["--version"], { encoding: "utf8" });
    return status === 0 && !stdout.includes("MariaDB");
  });
}

export function mysqlObstacle(): string | undefined {
  if (isCached(FOLDER) || isOnPath()) return undefined;
  return isInstalled("micromamba") ? downloadObstacle() : "neither MySQL nor micromamba is installed";
}

/** MySQL's server or client from the path, or else conda-forge's, downloaded on first use. */
export function mysqlProgram(name: "mysqld" | "mysql" = "mysqld"): string {
  if (isOnPath()) return name;
  return join(cached(FOLDER, condaInstall(`mysql-server=${VERSION}`, `mysql-client=${VERSION}`)), "bin", name);
}

/** A MySQL server with its data in `dir`. It has no TLS unless `more` names a certificate. */
export async function mysqlServer(dir: string, more: string[] = []): Promise<Server> {
  const port = await freePort();
  const address = `mysql://rowcall:${PASSWORD}@${HOST}:${port}/rowcall`;
  mkdirSync(dir, { recursive: true });
  writeFileSync(
    join(dir, "init.sql"),
    `CREATE DATABASE IF NOT EXISTS rowcall;
    CREATE USER IF NOT EXISTS rowcall IDENTIFIED BY '${PASSWORD}';
    GRANT ALL ON *.* TO rowcall WITH GRANT OPTION;\n`,
  );
  const own = ["--no-defaults", `--datadir=${join(dir, "data")}`, `--user=${userInfo().username}`];
  const where = [
    `--bind-address=${HOST}`,
    `--port=${port}`,
    "--socket=mysql.sock",
    "--skip-name-resolve",
    "--mysqlx=OFF",
  ];
  return defineServer({
    address,
    dir,
    command: "sh",
    // Not UTC, so that a session which relies on the server's zone is found out.
    args: ["-c", CREATE_AND_SERVE, mysqlProgram(), ...own, ...SMALL, ...where, "--default-time-zone=+05:45", ...more],
    async ready() {
      await (await createConnection({ uri: address, allowPublicKeyRetrieval: true })).end();
      return true;
    },
  });
}
