import { relative } from "node:path";

/** How the user reaches this program, for advice that can be pasted. */
export function invocation(): string {
  const script = process.argv[1] ?? "";
  return script.endsWith(".js")
    ? `node ${relative(process.cwd(), script)}`
    : `${process.env.npm_command === "exec" ? "npx " : ""}rowcall`;
}
