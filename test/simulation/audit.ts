import { chainOf } from "./api.js";
import { currentOf } from "./services.js";

/** Checks what the sinks hold, and what the API was sent, once every group has reached the end. */
export function audit(world, isGentle, limited) {
  const { plan, leader, follower, api } = world;
  const idsOfRows = new Map(
    world.rows.flatMap((own, partition) => own.map((row, offset) => [row, world.idAt(partition, offset)])),
  );
  const isBatched = plan.rowsPerCall > 1;
  for (const [row, id] of idsOfRows) {
    const [current, copies] = [currentOf(leader.of(id)), follower.of(id)];
    if (row.fate === "filtered") {
      const isUntouched = !current && copies.length === 0 && api.callsOf(row).length === 0;
      world.check(isUntouched, `1: ${row.id} was filtered, and has a call or a result`);
      continue;
    }
    const copy = currentOf(copies);
    world.check(copy, `1: ${row.id} never reached the follower`);
    world.check(new Set(copies.map(({ revision }) => revision)).size === copies.length, `2: ${row.id} is doubled`);
    world.check(
      !copy || (copy.response_body === current?.response_body && copy.revision === current.revision),
      `2: the sinks differ on ${row.id}`,
    );
    for (const result of [...leader.of(id), ...copies]) checkAnswer(world, row, result);
    world.check(current?.ok === (row.fate !== "bad"), `5: ${row.id} has the result ${current?.error}`);

    for (const group of world.groups) {
      const { replay } = group;
      const calls = api.callsOf(row).filter((call) => call.group === group);
      if (replay?.force || (replay && row.fate === "bad"))
        world.check(current?.revision === replay.revision, `1: the replay left out ${row.id}`);
      // A batch has a key of its own, and is sent again in halves because of a bad row.
      if (isBatched) continue;
      const key = replay?.force ? `${id} ${replay.revision}` : id;
      world.check(
        calls.every((call) => call.key === key + api.keys[call.step]),
        `3: ${row.id} was called with another key`,
      );
      // Two workers can meet one id at the same time.
      const mayRepeat = !isGentle || plan.id || row.fate === "flaky" || row.fate === "slow";
      const steps = calls.filter(({ status }) => status !== 202).map(({ step }) => step);
      // --max-calls can end a run between the calls of one row.
      const isOnce = new Set(steps).size === steps.length || (api.keys.length > 1 && limited === "maxCalls");
      world.check(mayRepeat || isOnce, `3: ${row.id} was called twice, with no fault`);
    }
  }
}

/** A result is what the API answered to that very request. A replay has only the answers to its own calls. */
function checkAnswer(world, row, result) {
  const { api } = world;
  const call = api
    .callsOf(row)
    .findLast(({ stores, status }) => stores === result.response_body && (status === 200) === result.ok);
  if (!call) return world.check(false, `2: ${row.id} has a response that it was not given: ${result.response_body}`);
  const chain = chainOf(call);
  const isWhole = !result.ok || (chain.length === api.keys.length && result.http_status === 200);
  const hasOwnEarlier =
    !result.ok || world.plan.requests.length === 1 || JSON.stringify(result.earlier_responses).includes(chain[0].text);
  const isOwn = chain.every(
    ({ partition, offset }) => partition === result.source_partition && offset === result.source_offset,
  );
  const { url } = api.shape === "pages" ? chain[0] : call;
  world.check(
    isWhole && hasOwnEarlier && isOwn && url === result.url,
    `2: ${row.id} has the answer to another request`,
  );
  world.check(
    chain.every(({ group }) => (group.replay?.revision ?? 0) === result.revision),
    `2: revision ${result.revision} of ${row.id} has an answer from another revision`,
  );
}
