/** Each kind of fault, by name. `add` starts a worker in a group. */
export function faultsOf(world, pick, add) {
  const { clock, between, leader, follower } = world;
  const anyWorker = (action) => () => {
    const worker = pick(world.groups.flatMap(({ workers }) => workers).filter(({ state }) => state === "running"));
    if (worker) action(worker);
  };
  const andJoin = (action) =>
    anyWorker((worker) => {
      action(worker);
      add(worker.group);
    });
  const forAWhile = (target, key, value) => () => {
    target[key] = value;
    clock.after(between(200, 6000), () => Object.assign(target, { [key]: 0 }));
  };
  // Damage to a log shows only once the log is read, so most of it is followed by a kill.
  const ofFolder = (action) =>
    anyWorker((worker) => {
      action(worker.folder);
      if (pick([true, true, false])) clock.after(between(0, 600), () => worker.state === "running" && worker.kill());
    });
  const graceful = { join: andJoin(() => {}), stop: andJoin((worker) => worker.stop()) };
  const harsh = {
    kill: anyWorker((worker) => worker.kill()),
    "kill as a call leaves": anyWorker((worker) => Object.assign(worker, { diesAt: "call" })),
    pause: andJoin((worker) => {
      worker.state = "paused";
      clock.after(between(500, 7000), () => worker.resume());
    }),
    "API outage": forAWhile(world.api, "isDown", true),
    "leader lags": forAWhile(leader, "lagMs", pick([300, 1000, 4000])),
    ...Object.fromEntries(
      Object.entries({ leader, follower, Kafka: world.kafka }).flatMap(([name, service]) => [
        [`${name} outage`, forAWhile(service, "isDown", true)],
        [`${name} loses answers`, forAWhile(service, "lossRate", 0.4)],
      ]),
    ),
  };
  const ofLog = {
    "torn tail": anyWorker((worker) => Object.assign(worker, { diesAt: "write" })),
    "flipped bytes": ofFolder((folder) => folder.flipBytes()),
    "full disk": ofFolder((folder) => forAWhile(folder, "isFull", true)()),
    "deleted folder": ofFolder((folder) => folder.delete()),
    "deleted file": ofFolder((folder) => folder.files.size > 0 && folder.delete([pick([...folder.files.keys()])])),
    "unknown version": ofFolder((folder) => folder.addUnknownFile()),
    "power cut": anyWorker(({ folder }) => {
      for (const worker of folder.workers.filter(({ state }) => state !== "dead")) worker.kill();
      folder.loseWritesSince(clock.now() - between(0, 1000));
    }),
  };
  return { graceful, harsh, ofLog };
}
