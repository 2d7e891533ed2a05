/** What an operator can do with mirror pairs. A clone is a pair that is filled from a snapshot and split at once. */
import { datastoresOf, routingOf } from '../../catalog/routing.js';
import { changeMirror, MOST_MIRRORS } from '../../catalog/snapshots.js';
import type { History, MirrorCopy, Snapshot } from '../../catalog/snapshots.js';
import type { ProgressListener } from '../../cluster/calls.js';
import { ForebayError, ignore, UsageError } from '../../io/errors.js';
import { formatSize } from '../../io/units.js';
import type { ClusterAgent } from '../cluster-agent.js';
import { parseName } from '../names.js';
import { closeDrained, forgetDisk, refuseIfNeeded } from '../disk-removal.js';
import type { Host } from '../host.js';
import { isMarked, markImage } from '../image-marks.js';
import { checkRoomForDisk, makeCopyImages, newPart } from '../new-disk.js';
import type { Handlers, RequestOf } from '../requests.js';
import type { ClusterEntry } from '../storage.js';
import { findSnapshot, untilRestored, whileDisconnected } from './commands.js';
import { refusal } from './cuts.js';
import { cutDisks } from './group.js';
import type { Keeper } from './keeper.js';
import { listMirrors } from './reports.js';

/** It becomes part of the names of a disk and of a snapshot. */
const LONGEST_MIRROR_NAME = 40;

export function mirrorHandlers(agent: ClusterAgent): Handlers {
  return {
    createMirror: (request) =>
      agent.atOwner(request, ignore, (_, { keeper }) => {
        const { name } = request;
        const datastore = request.datastore ?? chooseOtherDatastore(agent.host, keeper);
        return addCopy(keeper, { name, disk: copyName(keeper.name, name), datastore });
      }),
    cloneSnapshot: (request) =>
      agent.atOwner(request, ignore, async (_, { datastore: own, keeper }) => {
        const { to, datastore = own } = request;
        await addCopy(keeper, { name: to, disk: parseName(to), datastore }, await findSnapshot(keeper, request.name));
      }),
    splitMirrors: ({ disks, name }) => cutDisks(agent, [...new Set(disks)], { name, isSplit: true }),
    awaitCopy: (request, onProgress) =>
      agent.atOwnerUntilDone(request, onProgress, (keeper) => untilSettled(keeper, request.name, onProgress)),
    resyncMirror: (request, onProgress) =>
      agent.atOwner(request, onProgress, (_, { keeper }) => resync(agent, keeper, request, onProgress)),
    returnCopy: (request, onProgress) => returnCopy(agent, request, onProgress),
    deleteMirror: (request) => agent.atOwner(request, ignore, (_, { keeper }) => deleteMirror(keeper, request.name)),
    listMirrors: ({ disks }) => listMirrors(agent, disks),
  };
}

function copyName(source: string, mirror: string): string {
  if (parseName(mirror).length <= LONGEST_MIRROR_NAME) return parseName(`${source}-${mirror}`);
  throw new UsageError(`a mirror's name may have ${LONGEST_MIRROR_NAME} characters.`);
}

function chooseOtherDatastore({ placement }: Host, { entry }: Keeper): string {
  const own = datastoresOf(routingOf(entry.record));
  const other = placement.ranked('datastore').find(({ name }) => !own.includes(name));
  if (other) return other.name;
  throw new UsageError(
    `no datastore besides ${own.join(' and ')} can take a copy now. Add one, or name one with --datastore.`,
  );
}

function findMirror({ history, name: disk }: Keeper, name: string): MirrorCopy {
  const found = history.current.mirrors.find((it) => it.name === name);
  if (found) return found;
  throw new ForebayError(`disk ${disk} has no mirror named ${name}. forebay mirror list shows those there are.`);
}

/** @param cloned the snapshot that it is to equal */
async function addCopy(
  keeper: Keeper,
  wanted: Pick<MirrorCopy, 'name' | 'disk' | 'datastore'>,
  cloned?: Snapshot,
): Promise<void> {
  const { history, host, name: source } = keeper;
  const { env } = host;
  const { sizeBytes } = cloned ?? keeper.disk;
  const check = ({ mirrors }: History): void => {
    if (mirrors.some(({ name, disk }) => name === wanted.name || disk === wanted.disk))
      throw refusal(`disk ${source} has a copy named ${wanted.name}`, 'Choose another name');
    if (mirrors.filter((it) => !it.move).length >= MOST_MIRRORS)
      throw refusal(`disk ${source} has ${MOST_MIRRORS} mirrors, which is the most`, 'Delete one first');
    if (cloned && !history.snapshot(cloned.id)) throw refusal('the snapshot was deleted meanwhile', 'Choose another');
  };
  const { image: path } = newPart(host, wanted.disk, wanted.datastore);
  check(history.current);
  await checkRoomForDisk(host, wanted.disk);
  const list = (now: History, [image = '']: readonly string[]): History => {
    check(now);
    const generation = now.generation + 1;
    const fresh = { id: env.randomId(), generation, image, sizeBytes, copiedBytes: 0, isBlank: true };
    const copy: MirrorCopy = {
      ...wanted,
      ...fresh,
      state: 'copying',
      ...(cloned && { until: cloned.id, isClone: true }),
    };
    return { ...now, generation, mirrors: [...now.mirrors, copy] };
  };
  await keeper.promptly(makeCopyImages(keeper, [path], { disk: wanted.disk, source }, sizeBytes, list));
}

/** Waits until a copy is current, is a disk, or is gone, whichever it is on its way to. */
async function untilSettled(keeper: Keeper, name: string, onProgress: ProgressListener): Promise<void> {
  const { books, history, pairs } = keeper;
  const id = history.current.mirrors.find((it) => it.name === name)?.id;
  if (id === undefined) return;
  const isSplitPending = (): boolean => history.current.snapshots.some((it) => it.splits === id && it.isPending);
  await keeper.until(() => !isSplitPending(), books.chore);
  await keeper.until(() => {
    const { state = 'split', until, sizeBytes = 0 } = history.mirror(id) ?? {};
    if (state === 'copying') onProgress({ doneBytes: pairs.get(id)!.copiedBytes, totalBytes: sizeBytes });
    return state === 'split' || (state === 'current' && !until);
  }, pairs.get(id)?.chore);
}

/** The copy is first set back to its split and taken out of the catalog, so only the source's changes are left to copy. */
async function resync(
  agent: ClusterAgent,
  keeper: Keeper,
  { name, mayDiscard }: RequestOf<'resyncMirror'>,
  onProgress: ProgressListener,
): Promise<boolean> {
  const { disk, history, host } = keeper;
  const { env, storage } = host;
  const mirror = findMirror(keeper, name);
  const { id } = mirror;
  if (mirror.state !== 'split')
    throw refusal(`mirror ${name} of disk ${keeper.name} is ${mirror.state}, not split`, 'See forebay mirror list');
  if ((await storage.findDisk(mirror.disk))?.record.id === id) {
    const request = {
      command: 'returnCopy',
      disk: mirror.disk,
      id,
      image: mirror.image,
      source: keeper.name,
      mayDiscard,
      mostBytes: disk.sizeBytes,
    } as const;
    if (!(await agent.at(host.id)(request, onProgress))) return false;
  }
  const last = (await storage.catalog.read(mirror.disk))?.record;
  const returned = last?.id === id ? last.shared?.returned : undefined;
  if (!returned)
    throw refusal(
      `disk ${mirror.disk} was removed`,
      `Delete mirror ${name} of disk ${keeper.name}, and create a new one`,
    );
  const rejoin = (now: History): History => {
    const { state, base } = history.mirror(id) ?? {};
    if (state !== 'split') throw new ForebayError(`mirror ${name} has changed meanwhile. See forebay mirror list.`);
    const generation = now.generation + 1;
    const fields = { id: env.randomId(), generation, sizeBytes: disk.sizeBytes, copiedBytes: 0, isBlank: false };
    const start = { state: 'copying', base: returned === 'as split' ? base : undefined } as const;
    return changeMirror({ ...now, generation }, id, { ...fields, ...start });
  };
  await keeper.promptly(history.change(rejoin));
  return true;
}

function returnCopy(
  agent: ClusterAgent,
  request: RequestOf<'returnCopy'>,
  onProgress: ProgressListener,
): Promise<boolean> {
  const { id, image, source, mayDiscard, mostBytes } = request;
  const checkUnmoved = ({ name, record }: ClusterEntry): void => {
    if (record.image !== image || record.shared.span)
      throw refusal(`disk ${name} was moved`, `Move it back to ${image} first`);
  };
  return agent.atOwner(request, onProgress, async (disk, { entry, keeper, shared }) => {
    const { history, name, restoration, views } = keeper;
    if (entry.record.id !== id) throw refusal(`disk ${name} was replaced meanwhile`, 'Try again');
    checkUnmoved(entry);
    if (keeper.disk.sizeBytes > mostBytes)
      throw refusal(`disk ${name} has grown beyond its source's ${formatSize(mostBytes)}`, 'Grow the source as well');
    refuseIfNeeded(name, { vm: shared.vm, history: history.current }, true);
    return whileDisconnected(agent, disk, keeper, async () => {
      const origin = history.snapshot(id);
      const isChanged = !origin || (await views.since(id)).find(0, Infinity, 1).length > 0;
      const hasSnapshots = (now: History): boolean => now.snapshots.some((it) => it.id !== id && !it.isDeleting);
      if ((isChanged || hasSnapshots(history.current)) && !mayDiscard) return false;
      if (origin && isChanged) await restoration.begin(origin, false).then(() => untilRestored(keeper, onProgress));
      await closeDrained(agent, disk, onProgress);
      const closed = await agent.host.storage.readDisk(name);
      const { epoch, shared: last } = closed.record;
      if (epoch !== entry.record.epoch || (hasSnapshots(last.history!) && !mayDiscard))
        throw new ForebayError(`disk ${name} was used meanwhile, and stays. Try again.`);
      checkUnmoved(closed);
      refuseIfNeeded(name, last, true);
      // A file that a move has made is marked only as the disk's.
      const mark = { disk: name, source };
      if (!(await isMarked(agent.host, image, mark))) await markImage(agent.host, image, mark);
      await forgetDisk(agent.host, closed, origin ? 'as split' : 'changed');
      return true;
    });
  });
}

/** A copy that is split is only forgotten, and stays a disk. */
async function deleteMirror(keeper: Keeper, name: string): Promise<void> {
  const { history } = keeper;
  const { id } = findMirror(keeper, name);
  const remove = (now: History): History => {
    const { state, until, isClone } = history.mirror(id) ?? {};
    if (state === 'splitting' || (until && !isClone && state === 'current'))
      throw refusal(`mirror ${name} is being split`, 'Wait until that has ended');
    return state === 'split'
      ? { ...now, mirrors: now.mirrors.filter((it) => it.id !== id) }
      : changeMirror(now, id, { state: 'deleting', base: undefined, until: undefined });
  };
  await keeper.promptly(history.change(remove));
  await keeper.until(() => !history.mirror(id), keeper.pairs.get(id)?.chore);
}
