import { join } from "node:path";
import { cached, downloadObstacle, isCached } from "./cache.js";
import { condaInstall } from "./conda.js";
import { freePort, HOST } from "./ports.js";
import { S3_KEYS, storesObjects } from "./s3.js";
import { defineServer, isInstalled, type Server } from "./server.js";

const VERSION = "2025.01.20.14.49.07";
const FOLDER = `minio-${VERSION}`;

export function minioObstacle(): string | undefined {
  if (isInstalled("minio") || isCached(FOLDER)) return undefined;
  return isInstalled("micromamba") ? downloadObstacle() : "neither minio nor micromamba is installed";
}

/** The MinIO on the path, or else conda-forge's, downloaded on first use. */
export function minioProgram(): string {
  if (isInstalled("minio")) return "minio";
  return join(cached(FOLDER, condaInstall(`minio-server=${VERSION}`)), "bin", "minio");
}

/** One MinIO node with its data in `dir`. */
export async function minioServer(dir: string): Promise<Server> {
  const port = await freePort();
  const server = defineServer({
    address: `http://${HOST}:${port}`,
    dir,
    command: minioProgram(),
    args: ["server", "--quiet", `--address=${HOST}:${port}`, `--certs-dir=${join(dir, "certs")}`, join(dir, "data")],
    env: {
      MINIO_ROOT_USER: S3_KEYS.S3_ACCESS_KEY,
      MINIO_ROOT_PASSWORD: S3_KEYS.S3_SECRET_KEY,
      MINIO_UPDATE: "off",
      MINIO_BROWSER: "off",
      MINIO_CALLHOME_ENABLE: "off",
    },
    ready: () => storesObjects(port),
  });
  return { ...server, variables: S3_KEYS };
}
