/** What an operator can do with mirror pairs. A clone is a pair that is filled from a snapshot and split at once. */
import { datastoresOf, pageMapOf, unspanned } from '../../catalog/page-map.js';
import { changeMirror, MOST_MIRRORS } from '../../catalog/snapshots.js';
import type { History, MirrorCopy, Snapshot } from '../../catalog/snapshots.js';
import type { ProgressListener } from '../../cluster/calls.js';
import { ForebayError, ignore, UsageError } from '../../util/errors.js';
import type { ClusterAgent } from '../agent.js';
import { parseName } from '../../util/names.js';
import type { Host } from '../../host/host.js';
import { checkRoomToPreallocate, isPreallocated } from '../../storage/allocation.js';
import { settleClaim, withClaim } from '../../storage/claims.js';
import { checkPathIsFree } from '../../storage/image-files.js';
import { checkRoomForDisk, newPart, resolvePart } from '../../storage/new-disk.js';
import { keepWaiting, throwUnchanged } from '../../util/outcome.js';
import type { Handlers } from '../../api/requests.js';
import { findSnapshot } from './snapshots.js';
import { refusal } from '../../util/refusal.js';
import { cutDisks } from '../../scheduler/snapshot-groups.js';
import type { SnapshotManager } from '../../snapshot/manager.js';
import { listMirrors } from './snapshot-lists.js';
import { resync, returnCopy } from './resync.js';

/** It becomes part of the names of a disk and of a snapshot. */
const LONGEST_MIRROR_NAME = 40;
const LONGEST_DISK_NAME = 64;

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
      keepWaiting(agent.host.env.clock, () =>
        agent.atOwnerUntilDone(request, onProgress, (keeper) => untilSettled(keeper, request.name, onProgress)),
      ),
    resyncMirror: (request, onProgress) =>
      agent.atOwner(request, onProgress, (_, { keeper }) =>
        resync(agent, keeper, findMirror(keeper, request.name), request.mayDiscard, onProgress),
      ),
    returnCopy: (request, onProgress) => returnCopy(agent, request, onProgress),
    deleteMirror: (request) => agent.atOwner(request, ignore, (_, { keeper }) => deleteMirror(keeper, request.name)),
    listMirrors: ({ disks }) => listMirrors(agent, disks),
  };
}

function copyName(source: string, mirror: string): string {
  const name = `${source}-${mirror}`;
  if (parseName(mirror).length > LONGEST_MIRROR_NAME)
    throw new UsageError(`a mirror's name may have ${LONGEST_MIRROR_NAME} characters.`);
  if (name.length <= LONGEST_DISK_NAME) return name;
  throw new UsageError(
    `the copy would be named ${name}, and a disk's name may have ${LONGEST_DISK_NAME} characters. Choose a shorter name for the mirror.`,
  );
}

function chooseOtherDatastore({ placement }: Host, { entry }: SnapshotManager): string {
  const own = datastoresOf(pageMapOf(entry.record));
  const other = placement.ranked('datastore').find(({ name }) => !own.includes(name));
  if (other) return other.name;
  throw new UsageError(
    `no datastore besides ${own.join(' and ')} can take a copy now. Add one, or name one with --datastore.`,
  );
}

function findMirror({ history, name: disk }: SnapshotManager, name: string): MirrorCopy {
  const found = history.current.mirrors.find((it) => it.name === name);
  if (found) return found;
  throw new ForebayError(`disk ${disk} has no mirror named ${name}. forebay mirror list shows those there are.`);
}

/** @param cloned the snapshot that it is to equal */
async function addCopy(
  keeper: SnapshotManager,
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
  const part = newPart(host, wanted.disk, wanted.datastore);
  check(history.current);
  const list = (now: History, image: string): History => {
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
  const make = async (): Promise<void> => {
    const { image } = await resolvePart(host, part);
    const checkPlace = async (): Promise<void> => {
      await checkRoomForDisk(host, wanted.disk);
      await checkPathIsFree(host, image);
      if (await isPreallocated(host, pageMapOf(keeper.entry.record), keeper.disk.sizeBytes))
        await checkRoomToPreallocate(host, unspanned({ ...part, image }), sizeBytes);
    };
    const claim = { mark: { disk: wanted.disk, source }, images: [image], createdBytes: sizeBytes };
    await withClaim(host, claim, checkPlace, () => history.change((now) => list(now, image)));
  };
  await keeper.promptly(make().catch(throwUnchanged));
}

/** Waits until a copy is current, is a disk, or is gone, whichever it is on its way to. */
async function untilSettled(keeper: SnapshotManager, name: string, onProgress: ProgressListener): Promise<void> {
  const { books, history, pairs } = keeper;
  const id = history.current.mirrors.find((it) => it.name === name)?.id;
  if (id === undefined) return;
  const isSplitPending = (): boolean => history.current.snapshots.some((it) => it.splits === id && it.isPending);
  await keeper.until(() => !isSplitPending(), books.task);
  await keeper.until(() => {
    const { state = 'split', until, sizeBytes = 0 } = history.mirror(id) ?? {};
    if (state === 'copying') onProgress({ doneBytes: pairs.get(id)!.copiedBytes, totalBytes: sizeBytes });
    return state === 'split' || (state === 'current' && !until);
  }, pairs.get(id)?.task);
}

/** A copy that is split is only forgotten, and stays a disk. */
async function deleteMirror(keeper: SnapshotManager, name: string): Promise<void> {
  const { history } = keeper;
  const { disk, id } = findMirror(keeper, name);
  const remove = (now: History): History => {
    const { state, until, isClone } = history.mirror(id) ?? {};
    if (state === 'splitting' || (until && !isClone && state === 'current'))
      throw refusal(`mirror ${name} is being split`, 'Wait until that has ended');
    return state === 'split'
      ? { ...now, mirrors: now.mirrors.filter((it) => it.id !== id) }
      : changeMirror(now, id, { state: 'deleting', base: undefined, until: undefined });
  };
  await keeper.promptly(history.change(remove));
  await keeper.until(() => !history.mirror(id), keeper.pairs.get(id)?.task);
  await settleClaim(keeper.host, disk).catch(ignore);
}
