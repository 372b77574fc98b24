import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { COMPOSE } from "../../scripts/services/needs.js";

const FOLDER = join(import.meta.dirname, "../../compose");

/** The services as Compose itself reads them. This needs no Docker engine. */
function servicesOf(env = {}) {
  const args = ["--file", join(FOLDER, "compose.yaml"), "config", "--format", "json"];
  return JSON.parse(execFileSync(COMPOSE.download(), args, { env: { PATH: process.env.PATH, ...env } })).services;
}

describe.skipIf(COMPOSE.obstacle())("the Compose stack", () => {
  test("is valid, and each service restarts, is checked, has a pinned image and stays on loopback", () => {
    const services = servicesOf();

    expect(Object.keys(services)).toHaveLength(8);
    for (const [name, { restart, healthcheck, image, build, ports = [], volumes = [] }] of Object.entries(services)) {
      expect([restart, healthcheck.test[0]], name).toEqual(["unless-stopped", "CMD"]);
      if (image) expect(image, name).toMatch(/:(RELEASE\.\d{4}-|\d+\.\d+\.\d+)/);
      else expect(existsSync(join(build.context, build.dockerfile)), name).toBe(true);
      for (const { host_ip } of ports) expect(host_ip, name).toBe("127.0.0.1");
      for (const { type, source } of volumes) expect(type === "volume" || existsSync(source), source).toBe(true);
    }
    const pipeline = readFileSync(join(FOLDER, "pipeline.yaml"), "utf8");
    for (const [, variable] of pipeline.matchAll(/\$\{(\w+)\}/g))
      expect(services.worker.environment).toHaveProperty(variable);
  });

  test("takes MinIO from quay.io, since Docker Hub has it no more, or else from MINIO_IMAGE", () => {
    expect(servicesOf().minio.image).toMatch(/^quay\.io\/minio\/minio:/);
    expect(servicesOf({ MINIO_IMAGE: "mirror/minio:1" }).minio.image).toBe("mirror/minio:1");
  });
});
