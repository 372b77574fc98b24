import { spawnSync } from "node:child_process";
import { chmodSync, chownSync, existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { KeyPair } from "./databases/private-ca.js";
import { freePort, HOST } from "./ports.js";
import { defineServer, isInstalled, runOrThrow, type Server } from "./server.js";

const DEBIAN = "/usr/lib/postgresql";
const NOBODY = 65_534;
const PASSWORD = "only-for-loopback";

/** Debian keeps its programs off the path. */
export function postgresqlProgram(name: string): string {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN) : [];
  return versions.map((version) => join(DEBIAN, version, "bin", name)).findLast(existsSync) ?? name;
}

export function postgresqlObstacle(): string | undefined {
  return isInstalled(postgresqlProgram("initdb")) ? undefined : "its server is not installed";
}

/** The settings for TLS. The key is handed to the server's user, since PostgreSQL refuses a key that others can read. */
export function postgresqlTls({ cert, key }: KeyPair): string[] {
  chmodSync(key, 0o600);
  if (process.getuid?.() === 0) chownSync(key, NOBODY, NOBODY);
  return ["ssl=on", `ssl_cert_file=${cert}`, `ssl_key_file=${key}`];
}

/** With its data in `dir`, whose parent must be in a folder that anyone can enter, since it does not run as root. */
export async function postgresqlServer(dir: string, more: string[] = []): Promise<Server> {
  const port = await freePort();
  const user = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  const [data, passwordFile] = [join(dir, "data"), join(dir, "password")];
  mkdirSync(dir, { recursive: true });
  writeFileSync(passwordFile, PASSWORD);
  if (user.uid) {
    chmodSync(dirname(dir), 0o711);
    chownSync(dir, NOBODY, NOBODY);
  }
  const login = ["--username=rowcall", `--pwfile=${passwordFile}`, "--auth=scram-sha-256"];
  runOrThrow(postgresqlProgram("initdb"), [data, ...login, "--encoding=UTF8", "--locale=C", "--no-sync"], {
    ...user,
    cwd: dir,
  });
  // Not UTC, so that a session which relies on the server's zone is found out.
  const settings = [
    `listen_addresses=${HOST}`,
    `port=${port}`,
    "unix_socket_directories=",
    "fsync=off",
    "timezone=Asia/Kathmandu",
    ...more,
  ];
  return defineServer({
    address: `postgresql://rowcall:${PASSWORD}@${HOST}:${port}/postgres`,
    dir,
    user,
    command: postgresqlProgram("postgres"),
    args: ["-D", data, ...settings.flatMap((setting) => ["-c", setting])],
    ready: async () => spawnSync(postgresqlProgram("pg_isready"), ["-h", HOST, "-p", `${port}`]).status === 0,
    // Its processes leave its group, and only this ends them all.
    stopSignal: "SIGQUIT",
  });
}
