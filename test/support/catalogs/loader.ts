import { jsonl, localProject } from "../run.js";
import { record } from "../schemas.js";

/** A pipeline that copies a file to the sink. Each `load` gives the file's fields, its rows, and changes to the config. */
export function fileLoader(sink, files = {}) {
  const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
  const pipeline = localProject({ source, sinks: [sink] }, files);
  const load = (fields, rows, changes = {}, options = {}) => {
    pipeline.write("row.avsc", record(fields));
    pipeline.write("rows.jsonl", jsonl(rows));
    return pipeline.run(changes, options);
  };
  const loadIds = (...ids) =>
    load(
      { id: "long" },
      ids.map((id) => ({ id })),
    );
  return { ...pipeline, load, loadIds };
}
