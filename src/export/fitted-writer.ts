import type { Json } from "../core/json.js";
import type { CreateTableWriter } from "../formats/table-writer.js";
import type { OutOfRange, Target } from "../types/out-of-range.js";

/** Replaces the values that a format's typed columns cannot hold, in the lines that it is given. */
export function fittedWriter(create: CreateTableWriter, outOfRange: OutOfRange, target: Target): CreateTableWriter {
  return (columns, output) => {
    const writer = create(columns, output);
    const fits = columns.map(({ name, type }) => type && outOfRange.columnFit(type, { ...target, column: name }, true));
    return {
      add(lines) {
        for (const [at, fit] of fits.entries()) if (fit) for (const line of lines) line[at] = fit(line[at] as Json);
        return writer.add(lines);
      },
      finish: () => writer.finish(),
    };
  };
}
