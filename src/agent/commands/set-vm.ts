/**
 * `forebay disk set --vm` and `--no-vm`. A VM has no record of its own. Each of its disks names the VM and lists all its
 * disks, and a listed disk counts only if its own record names that VM too. So a list that is out of date does no harm.
 */
import type { RequestOf } from '../../api/requests.js';
import type { ClusterEntry } from '../../catalog/catalog.js';
import { RecordWriter } from '../../catalog/record-writer.js';
import { readVmDisks } from '../../host/vm-colocation.js';
import type { Priority } from '../../rate/priority.js';
import { finishesWithin } from '../../util/clock.js';
import { ForebayError, ignore, UsageError } from '../../util/errors.js';
import { parseName } from '../../util/names.js';
import { causeOf, finish, retryBriefly, unchanged, UnfinishedError } from '../../util/outcome.js';
import { allEnded } from '../../util/parallel.js';
import { retry } from '../../util/retry.js';
import { clamp } from '../../util/units.js';
import type { AgentParts } from '../platform/parts.js';

const MOST_DISKS_IN_A_VM = 32;
const COLOCATION_LIMIT_MS = { least: 5000, most: 20_000 };
const LOOK_EVERY_MS = 100;

type Needs = Pick<AgentParts, 'env' | 'config' | 'storage' | 'peers'>;

/** Joining also gives all of the VM's disks one priority: the one asked for, or else the one that the others have. */
export async function setVm(needs: Needs, request: RequestOf<'setVm'>): Promise<void> {
  const { env, storage } = needs;
  const { disk, vm: name } = request;
  const entry = await storage.readDisk(disk);
  const { vm: last, priority } = entry.record.shared;
  if (name === null) return leave(needs, entry, request.priority);
  if ((last?.name ?? name) !== name) {
    throw new UsageError(
      `disk ${disk} belongs to guest ${last?.name}. Nothing was changed. Take it out with --no-vm first.`,
    );
  }
  let hasJoined = false;
  try {
    await join(needs, entry, parseName(name), request.priority, () => (hasJoined = true));
  } catch (error) {
    if (!hasJoined) throw error;
    if (last) throw new UnfinishedError(`disk ${disk} stays with guest ${name}, but: ${causeOf(error)}`);
    // A VM's writes wait for as long as its disks are on different hosts, so a disk that cannot follow must leave again.
    const state = `disk ${disk} belongs to guest ${name} now, whose writes may wait. Undo that with --no-vm`;
    await finish(env.clock, state, () => undoJoin(needs, disk, priority));
    throw unchanged(new ForebayError(causeOf(error)));
  }
}

async function join(
  needs: Needs,
  { name: disk, record }: ClusterEntry,
  name: string,
  wantedPriority: Priority | undefined,
  onJoined: () => void,
): Promise<void> {
  const { env, storage } = needs;
  // Another disk may be joining at the same time. So this repeats until the catalog shows the list that it last stored.
  for (let storedList: string | undefined; ;) {
    const all = await retryBriefly(env.clock, () => storage.listDisks());
    const members = all.filter((it) => it.record.shared.vm?.name === name);
    const others = members.map((it) => it.name).filter((it) => it !== disk);
    const vm = { name, disks: [...others, disk].sort() };
    const priority = wantedPriority ?? (members[0]?.record ?? record).shared.priority;
    if (storedList === vm.disks.join()) {
      await untilColocated(needs, disk);
      // The others' priority changes last, so that a disk that cannot join leaves them as they were.
      if (members.some((it) => it.record.shared.priority !== priority))
        await retryBriefly(env.clock, () => setEach(needs, others, { priority }));
      return;
    }
    if (others.length >= MOST_DISKS_IN_A_VM)
      throw new UsageError(`guest ${name} has ${MOST_DISKS_IN_A_VM} disks, which is the most. Nothing was changed.`);
    // The others get the new list first, so that no member's list ever lacks another member. Their owners then find that
    // this disk does not name the VM yet and ignore it, so they get the list once more after it has joined.
    await setEach(needs, others, { vmDisks: vm });
    await setEach(needs, [disk], { vm, priority });
    onJoined();
    await retryBriefly(env.clock, () => setEach(needs, others, { vmDisks: vm }));
    storedList = vm.disks.join();
  }
}

/** The disk may have been handed to a host that cannot open it. It then has no owner, so this stores the change itself. */
async function undoJoin(needs: Needs, disk: string, priority: Priority): Promise<void> {
  const { storage } = needs;
  const entry = await storage.readDisk(disk);
  await RecordWriter.withoutEpoch(storage.catalog, entry).changeSettings(() => ({ vm: undefined, priority }));
  await leave(needs, entry, priority).catch(async (error: unknown) => {
    // An owner that has the disk open must be told. A later owner reads the change in the catalog.
    if ((await storage.readDisk(disk)).record.epochs.some((epoch) => !epoch.end)) throw error;
  });
}

async function leave(needs: Needs, entry: ClusterEntry, priority: Priority | undefined): Promise<void> {
  const { vm } = entry.record.shared;
  const others = (await readVmDisks(needs.storage, entry)).filter((it) => it !== entry.name);
  await setEach(needs, [entry.name], { vm: null, priority });
  if (vm) await setEach(needs, others, { vmDisks: { name: vm.name, disks: others } }).catch(ignore);
}

async function setEach({ peers }: Needs, disks: readonly string[], change: Partial<RequestOf<'set'>>): Promise<void> {
  await allEnded(disks.map((disk) => peers.here({ ...change, command: 'set', disk, isAlone: true })));
}

/** Waits until the disk's owner has all the other disks of its VM too. */
async function untilColocated({ config, env, peers }: Needs, disk: string): Promise<void> {
  const apart = new ForebayError("the guest's disks cannot all be brought to one host. forebay status shows why.");
  const check = async (): Promise<void> => {
    const { answers } = await peers.poll((ask) => ask({ command: 'ownDisks' }));
    if (!answers.some(({ name, vm, waitsFor }) => name === disk && vm && waitsFor?.length === 0)) throw apart;
  };
  const stopping = new AbortController();
  const checking = retry(env.clock, check, { signal: stopping.signal, pauseMs: () => LOOK_EVERY_MS });
  // The guest's writes wait meanwhile, and must not time out.
  const limitMs = clamp(config.ioTimeoutMs / 2, COLOCATION_LIMIT_MS.least, COLOCATION_LIMIT_MS.most);
  if (!(await finishesWithin(env.clock, limitMs, checking).finally(() => stopping.abort()))) throw apart;
}
