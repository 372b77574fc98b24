import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: "test/support/global-setup.ts",
    setupFiles: "test/support/seed.ts",
    // Tests wait on conditions. These limits only end one that is stuck.
    testTimeout: 180_000,
    hookTimeout: 180_000,
    maxWorkers: 2,
    onConsoleLog: (text) => !text.includes("oidc-provider WARNING"),
  },
});
