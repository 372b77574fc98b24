import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { CACHE_DIR, downloadObstacle } from "./cache.js";
import { isInstalled, runOrThrow } from "./server.js";

const PLUGIN = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1";

/** Options for a JVM that starts fast, stays small, and writes nothing to the system's temporary folder. */
export const SMALL_JVM = [
  "-Xmx768m",
  "-XX:+UseSerialGC",
  "-XX:TieredStopAtLevel=1",
  "-XX:-UsePerfData",
  "-XX:+UnlockDiagnosticVMOptions",
  "-XX:-BytecodeVerificationRemote",
];

/** Why the Java program that is cached under this name cannot run on this machine, if so. */
export function javaObstacle(name: string): string | undefined {
  if (!isInstalled("java")) return "Java 17 or later is not installed";
  if (existsSync(join(CACHE_DIR, name))) return undefined;
  return isInstalled("mvn") ? downloadObstacle() : "Maven is not installed";
}

/**
 * The folder of some jars, each named group:artifact:version, downloaded on first use. Those in `alone` come without
 * what they depend on.
 */
export function mavenJars(name: string, artifacts: string[], alone: string[] = []): string {
  const nothing = "<exclusions><exclusion><groupId>*</groupId><artifactId>*</artifactId></exclusion></exclusions>";
  const dependencies = [...artifacts, ...alone].map((artifact) => {
    const [group, id, version] = artifact.split(":");
    const coordinates = `<groupId>${group}</groupId><artifactId>${id}</artifactId><version>${version}</version>`;
    return `<dependency>${coordinates}${alone.includes(artifact) ? nothing : ""}</dependency>`;
  });
  return download(name, dependencies, [`${PLUGIN}:copy-dependencies`]);
}

/** The unpacked files of an archive, named group:artifact:version:type:classifier, downloaded on first use. */
export function mavenArchive(name: string, artifact: string): string {
  return download(name, [], [`${PLUGIN}:unpack`, `-Dartifact=${artifact}`]);
}

function download(name: string, dependencies: string[], goal: string[]): string {
  const dir = join(CACHE_DIR, name);
  if (existsSync(dir)) return join(dir, "libs");
  mkdirSync(CACHE_DIR, { recursive: true });
  const staging = mkdtempSync(`${dir}-`);
  const pom = join(staging, "pom.xml");
  writeFileSync(
    pom,
    `<project><modelVersion>4.0.0</modelVersion><groupId>rowcall</groupId><artifactId>jars</artifactId><version>1</version>
      <dependencies>${dependencies.join("")}</dependencies></project>`,
  );
  try {
    runOrThrow("mvn", [
      "-q",
      "-B",
      "-Dstyle.color=never",
      "-f",
      pom,
      ...goal,
      `-DoutputDirectory=${join(staging, "libs")}`,
    ]);
    // Another process may have downloaded the same meanwhile.
    if (!existsSync(dir)) renameSync(staging, dir);
  } finally {
    rmSync(staging, { recursive: true, force: true });
  }
  return join(dir, "libs");
}
