// A file, standard input, a folder or a glob, on disk or in a bucket. Each file is a partition. Start at file-source.ts.
// selection.ts says which files a path stands for, and file-reader.ts reads one with the readers in src/formats.

import { type Stats, statSync } from "node:fs";
import { resolve } from "node:path";
import { planStore } from "../../clients/plan.js";
import { dataFolder } from "../../config/data-folder.js";
import { UsageError } from "../../core/errors.js";
import type { SourceSpec } from "../spec.js";
import { formatOf, isTyped, whyNoFormat } from "./formats.js";
import { type FileOptions, fileOptions, GLOB, idleKeys, inBucket, STANDARD_INPUT, textTyping } from "./options.js";
import { type PlannedFiles, splitLocal } from "./source-file.js";

export const fileSource: SourceSpec<FileOptions> = {
  type: "file",
  options: fileOptions,
  traits: ({ format, path }) => ({
    noun: "file",
    hasEnd: true,
    stableOffsets: true,
    hasOnePartition: looksLikeOneFile(path),
    bringsSchema: !format || isTyped(format),
    whyNotShared: "--workers shares a topic. One process reads all of a file source: raise concurrency.",
  }),
  plan(options, pipeline) {
    const { format, schema, prefix, columns, endpoint, region, access_key, secret_key, session_token, tls } = options;
    const { profile, virtual_host, timeout } = options;
    const { baseDir } = pipeline;
    const bucket = inBucket(options.path)?.bucket;
    const isLocal = !bucket && options.path !== STANDARD_INPUT;
    const path = isLocal ? resolve(baseDir, options.path) : options.path;
    const stats = isLocal ? statsOf(path) : undefined;
    if (stats && !stats.isDirectory() && !format) throw new UsageError(`${path} ${whyNoFormat(path)}.`);
    const access = {
      bucket,
      endpoint,
      region,
      access_key,
      secret_key,
      session_token,
      profile,
      virtual_host,
      tls,
      timeout,
    };
    const files: PlannedFiles = {
      ...options,
      resolved: path,
      baseDir,
      dataFolder: dataFolder(pipeline),
      store: bucket ? planStore(access, pipeline) : undefined,
    };
    const hasOnePartition = stats ? !stats.isDirectory() : looksLikeOneFile(options.path);
    const kind = `${format ? `${format} ` : ""}${hasOnePartition ? "file" : "files"}`;
    return {
      typing: { schema, prefix, columns, text: textTyping(options, format), exactSchema: "found" },
      hasOnePartition,
      describe: () => [
        ["source", `${kind} ${path}${bucket && endpoint ? ` at ${endpoint}` : ""}`],
        ...idleKeys(options, format).map((why): [string, string] => ["  ignored", why]),
      ],
      create: async (context) => new (await import("./file-source.js")).FileSource(files, context),
      isReadable() {
        if (!isLocal) return !!bucket;
        const now = statsOf(path);
        // A pipe cannot be read a second time.
        if (now) return now.isFile() || now.isDirectory();
        return GLOB.test(options.path) && !!statsOf(splitLocal(files).folder)?.isDirectory();
      },
      wouldRead: async (other) => isLocal && (await import("./local-files.js")).wouldRead(files, other),
      async partitionNames() {
        if (!isLocal || hasOnePartition) return new Map();
        const [{ findLocal }, { partitionOf }] = await Promise.all([
          import("./local-files.js"),
          import("./file-reader.js"),
        ]);
        // Results outlive their files.
        const found = await findLocal(files).catch(() => undefined);
        return new Map(found?.files.map(({ name }) => [partitionOf(name), name]));
      },
    };
  },
};

function looksLikeOneFile(path: string): boolean {
  return path === STANDARD_INPUT || (!!formatOf(path) && !GLOB.test(path) && !path.endsWith("/"));
}

/** Opening the source says why a path cannot be read. */
function statsOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}
