import { resolve } from "node:path";
import type { Environment } from "../config/data-folder.js";
import { liveTls, readTls } from "../config/tls.js";
import { Secrets } from "../core/secrets.js";
import { findAws } from "../http/aws/keys.js";
import type { Origin, TopicOptions } from "./kafka/options.js";
import { planRegistry } from "./kafka/registry/options.js";
import { checkAccess, type StoreOptions } from "./object-store/options.js";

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

export function planStore<T extends StoreOptions>(options: T, around: Environment & { secrets?: Secrets }): T {
  const { baseDir, env, secrets = new Secrets() } = around;
  if (options.path) return { ...options, path: resolve(baseDir, options.path) };
  const tls = options.tls && readTls(options.tls, baseDir);
  const { source, region, s3Endpoint } = findAws({ ...options, tls }, { env, secrets });
  const login = { source, tls: tls && liveTls(tls, baseDir, secrets), usualRegion: region };
  const planned = { ...options, endpoint: options.endpoint ?? s3Endpoint, tls, login };
  checkAccess(planned);
  return planned;
}
