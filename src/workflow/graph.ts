type Order = "parallel" | "sequential" | { groups_of: number };

/** Each task's upstream tasks. Tasks with no `after` form groups by `order`, and each group follows the last. */
export function upstreamOf(tasks: Record<string, { after?: string[] }>, order: Order): Map<string, string[]> {
  const free = Object.keys(tasks).filter((name) => !tasks[name]?.after);
  const size = order === "parallel" ? free.length : order === "sequential" ? 1 : order.groups_of;
  const groupBefore = (name: string): string[] => {
    const start = free.indexOf(name) - (free.indexOf(name) % size);
    return free.slice(Math.max(0, start - size), start);
  };
  return new Map(
    Object.entries(tasks).map(([name, { after }]) => [name, after ? [...new Set(after)] : groupBefore(name)]),
  );
}

/** Every task that comes before this one, directly or not. */
export function tasksBefore<T extends { name: string; after: string[] }>(task: T, tasks: T[]): T[] {
  const names = new Set(task.after);
  for (const name of names) for (const other of tasks.find((one) => one.name === name)?.after ?? []) names.add(other);
  return tasks.filter(({ name }) => names.has(name));
}

/** Returns a dependency cycle, with its first name repeated at the end. */
export function cycleIn(upstream: Map<string, string[]>): string[] | undefined {
  const cleared = new Set<string>();
  const visit = (name: string, path: string[]): string[] | undefined => {
    if (path.includes(name)) return [...path.slice(path.indexOf(name)), name];
    for (const other of cleared.has(name) ? [] : (upstream.get(name) ?? [])) {
      const cycle = visit(other, [...path, name]);
      if (cycle) return cycle;
    }
    cleared.add(name);
    return undefined;
  };
  for (const name of upstream.keys()) {
    const cycle = visit(name, []);
    if (cycle) return cycle;
  }
  return undefined;
}
