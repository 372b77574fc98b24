import { join } from "node:path";
import { cached, downloadObstacle, isCached } from "./cache.js";
import type { Need } from "./need.js";
import { isInstalled, runOrThrow } from "./server.js";

/** Gives the function that installs these packages of conda-forge in a folder. */
export function condaInstall(...packages: string[]): (prefix: string) => void {
  const from = ["--override-channels", "--channel", "conda-forge", ...packages];
  return (prefix) => runOrThrow("micromamba", ["create", "--yes", "--prefix", prefix, ...from]);
}

/** A program on the path, or else conda-forge's package of that name. `download` gives the command to run. */
export function condaProgram(name: string, version: string): Need & { download(): string } {
  const folder = `${name}-${version}`;
  const install = condaInstall(`${name}=${version}`);
  return {
    name,
    obstacle() {
      if (isInstalled(name) || isCached(folder)) return undefined;
      return isInstalled("micromamba") ? downloadObstacle() : `neither ${name} nor micromamba is installed`;
    },
    download: () => (isInstalled(name) ? name : join(cached(folder, install), "bin", name)),
    remedy: `conda install -c conda-forge ${name}`,
  };
}
