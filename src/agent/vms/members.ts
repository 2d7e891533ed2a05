/** Which disks belong to a guest. Each one's record lists them all, and of those the ones count that say so themselves. */
import { finishesWithin, sleep } from '../../io/clock.js';
import { ForebayError, ignore, UsageError } from '../../io/errors.js';
import type { ClusterAgent } from '../cluster-agent.js';
import { parseName } from '../names.js';
import type { RequestOf } from '../requests.js';
import type { ClusterEntry, Storage } from '../storage.js';

const MOST_DISKS_IN_A_VM = 32;
const GATHERING_LIMIT_MS = 20_000;
const LOOK_EVERY_MS = 100;

/** The disk alone if it belongs to none. */
export async function readVmDisks(storage: Storage, { name, record }: ClusterEntry): Promise<string[]> {
  const { vm } = record.shared;
  if (!vm) return [name];
  const entries = await Promise.all(vm.disks.map((disk) => storage.findDisk(disk)));
  return entries.flatMap((entry) => (entry?.record.shared.vm?.name === vm.name ? entry.name : []));
}

/** Also gives all of the guest's disks one priority: the one asked for, or else that which they had. */
export async function setVm(agent: ClusterAgent, request: RequestOf<'setVm'>): Promise<void> {
  const { id, storage } = agent.host;
  const { disk, vm: name } = request;
  const ask = agent.at(id);
  const tell = (disks: readonly string[], fields: Partial<RequestOf<'set'>>): Promise<unknown> =>
    Promise.all(disks.map((other) => ask({ ...fields, command: 'set', disk: other, isAlone: true })));
  const entry = await storage.readDisk(disk);
  const last = entry.record.shared.vm?.name;
  if (name !== null && (last ?? name) !== name)
    throw new UsageError(`disk ${disk} belongs to guest ${last}. Nothing was changed. Take it out with --no-vm first.`);
  if (name === null) {
    const others = (await readVmDisks(storage, entry)).filter((it) => it !== disk);
    await tell([disk], { vm: null, priority: request.priority });
    if (last !== undefined) await tell(others, { vmDisks: { name: last, disks: others } }).catch(ignore);
    return;
  }
  // Another disk may be joining at the same time.
  for (let told: string | undefined; ;) {
    const members = (await storage.listDisks()).filter(({ record }) => record.shared.vm?.name === name);
    const others = members.map((it) => it.name).filter((it) => it !== disk);
    const vm = { name: parseName(name), disks: [...others, disk].sort() };
    if (told === vm.disks.join()) return untilTied(agent, disk);
    if (others.length >= MOST_DISKS_IN_A_VM)
      throw new UsageError(`guest ${name} has ${MOST_DISKS_IN_A_VM} disks, which is the most. Nothing was changed.`);
    const priority = request.priority ?? (members[0] ?? entry).record.shared.priority;
    // The others hear of it first, so that no member's list ever lacks another, and again once it is true.
    await tell(others, { vmDisks: vm });
    await tell([disk], { vm, priority });
    await tell(others, { vmDisks: vm, priority });
    told = vm.disks.join();
  }
}

async function untilTied(agent: ClusterAgent, disk: string): Promise<void> {
  const { clock } = agent.host.env;
  let isOver = false;
  const watch = async (): Promise<void> => {
    while (!isOver) {
      const reports = await agent.askAll((ask) => ask({ command: 'ownDisks' }));
      if (reports.some(({ name, vm, waitsFor }) => name === disk && vm && waitsFor?.length === 0)) return;
      await sleep(clock, LOOK_EVERY_MS);
    }
  };
  if (await finishesWithin(clock, GATHERING_LIMIT_MS, watch()).finally(() => (isOver = true))) return;
  throw new ForebayError(
    `the guest's disks are not all on one host yet, and their writes wait until they are. See forebay status, or undo this with: forebay disk set ${disk} --no-vm`,
  );
}
