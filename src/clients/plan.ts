import { resolve } from "node:path";
import type { Environment } from "../config/data-folder.js";
import { readTls } from "../config/tls.js";
import type { Secrets } from "../core/secrets.js";
import type { Origin, TopicOptions } from "./kafka/options.js";
import { planRegistry } from "./kafka/registry/options.js";
import { type StoreOptions, withEnvKeys } from "./object-store/options.js";

// This folder has the protocols that several components share. This file resolves their paths and certificates.

export function planTopic<T extends Pick<TopicOptions, "tls" | "registry">>(
  options: T,
  { baseDir, secrets }: { baseDir: string; secrets: Secrets },
  name: string,
): T & { origin: Origin } {
  const { tls, registry } = options;
  return {
    ...options,
    origin: { name, baseDir, secrets },
    tls: tls && readTls(tls, baseDir),
    registry: registry && planRegistry(registry, { baseDir, secrets }),
  };
}

export function planStore<T extends StoreOptions>(options: T, { baseDir, env }: Environment): T {
  const { path, tls } = options;
  return withEnvKeys({ ...options, path: path && resolve(baseDir, path), tls: tls && readTls(tls, baseDir) }, env);
}
