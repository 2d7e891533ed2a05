/** Which disks belong to a guest. Each one's record lists them all, and of those the ones count that say so themselves. */
import { finishesWithin, sleep } from '../../util/clock.js';
import { ForebayError, ignore, UsageError } from '../../util/errors.js';
import { allEnded } from '../../util/parallel.js';
import type { Priority } from '../../rate/priority.js';
import type { ClusterAgent } from '../agent.js';
import { parseName } from '../../util/names.js';
import { causeOf, finish, retryBriefly, unchanged, UnfinishedError } from '../../util/outcome.js';
import type { RequestOf } from '../../api/requests.js';
import type { ClusterEntry, Storage } from '../../storage/storage.js';

const MOST_DISKS_IN_A_VM = 32;
const GATHERING_LIMIT_MS = { least: 5000, most: 20_000 };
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
  const { env, storage } = agent.host;
  const { disk, vm: name } = request;
  const entry = await storage.readDisk(disk);
  const { vm: last, priority } = entry.record.shared;
  if (name === null) return leave(agent, entry, request.priority);
  if ((last?.name ?? name) !== name) {
    throw new UsageError(
      `disk ${disk} belongs to guest ${last?.name}. Nothing was changed. Take it out with --no-vm first.`,
    );
  }
  let hasJoined = false;
  try {
    await join(agent, entry, parseName(name), request.priority, () => (hasJoined = true));
  } catch (error) {
    if (!hasJoined) throw error;
    if (last) throw new UnfinishedError(`disk ${disk} stays with guest ${name}, but: ${causeOf(error)}`);
    // The writes of a guest's disks wait for as long as those are apart.
    const state = `disk ${disk} is tied to guest ${name}, whose writes may wait. Undo that with --no-vm`;
    await finish(env.clock, state, () => undoJoin(agent, disk, priority));
    throw unchanged(new ForebayError(causeOf(error)));
  }
}

async function join(
  agent: ClusterAgent,
  { name: disk, record }: ClusterEntry,
  name: string,
  wantedPriority: Priority | undefined,
  onJoined: () => void,
): Promise<void> {
  const { env, storage } = agent.host;
  // Another disk may be joining at the same time.
  for (let told: string | undefined; ;) {
    const all = await retryBriefly(env.clock, () => storage.listDisks());
    const members = all.filter((it) => it.record.shared.vm?.name === name);
    const others = members.map((it) => it.name).filter((it) => it !== disk);
    const vm = { name, disks: [...others, disk].sort() };
    const priority = wantedPriority ?? (members[0]?.record ?? record).shared.priority;
    if (told === vm.disks.join()) {
      await untilTied(agent, disk);
      // Last, so that a disk that cannot join leaves the others as they were.
      if (members.some((it) => it.record.shared.priority !== priority))
        await retryBriefly(env.clock, () => tell(agent, others, { priority }));
      return;
    }
    if (others.length >= MOST_DISKS_IN_A_VM)
      throw new UsageError(`guest ${name} has ${MOST_DISKS_IN_A_VM} disks, which is the most. Nothing was changed.`);
    // The others hear of it first, so that no member's list ever lacks another, and again once it is true.
    await tell(agent, others, { vmDisks: vm });
    await tell(agent, [disk], { vm, priority });
    onJoined();
    await retryBriefly(env.clock, () => tell(agent, others, { vmDisks: vm }));
    told = vm.disks.join();
  }
}

/** The disk may have been given to a host that cannot open it, and then has no owner to store the change. */
async function undoJoin(agent: ClusterAgent, disk: string, priority: Priority): Promise<void> {
  const { storage } = agent.host;
  const entry = await storage.readDisk(disk);
  await storage.changeShared(entry, () => ({ vm: undefined, priority }));
  await leave(agent, entry, priority).catch(async (error: unknown) => {
    // An owner that has it open must hear of this. The next one reads it in the catalog.
    if ((await storage.readDisk(disk)).record.epochs.some((epoch) => !epoch.end)) throw error;
  });
}

async function leave(agent: ClusterAgent, entry: ClusterEntry, priority: Priority | undefined): Promise<void> {
  const { vm } = entry.record.shared;
  const others = (await readVmDisks(agent.host.storage, entry)).filter((it) => it !== entry.name);
  await tell(agent, [entry.name], { vm: null, priority });
  // A list that still names the disk does no harm, since the disk's own record decides.
  if (vm) await tell(agent, others, { vmDisks: { name: vm.name, disks: others } }).catch(ignore);
}

async function tell(agent: ClusterAgent, disks: readonly string[], fields: Partial<RequestOf<'set'>>): Promise<void> {
  await allEnded(disks.map((disk) => agent.at(agent.host.id)({ ...fields, command: 'set', disk, isAlone: true })));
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
  // The guest's writes wait meanwhile, and must not time out.
  const limitMs = Math.min(
    GATHERING_LIMIT_MS.most,
    Math.max(agent.host.config.ioTimeoutMs / 2, GATHERING_LIMIT_MS.least),
  );
  if (await finishesWithin(clock, limitMs, watch()).finally(() => (isOver = true))) return;
  throw new ForebayError("the guest's disks cannot all be brought to one host. forebay status shows why.");
}
