/** Begins, awaits and cancels a move between datastores. Its copying is that of a mirror pair. */
import { comparePageMaps, datastoresOf, remapPages, pageMapOf, spreadOver } from '../catalog/page-map.js';
import type { PageMap } from '../catalog/page-map.js';
import { changeMirror, findMove, isAttached, MOVE } from '../catalog/snapshots.js';
import type { History, MirrorCopy } from '../catalog/snapshots.js';
import type { ProgressListener } from '../cluster/calls.js';
import { ForebayError } from '../util/errors.js';
import { discardImages, takeImages } from '../storage/image-files.js';
import { checkDatastores, newPart } from '../storage/new-disk.js';
import { causeOf, retryBriefly, throwUnchanged, UnfinishedError } from '../util/outcome.js';
import type { RequestOf } from '../api/requests.js';
import { refusal } from '../util/refusal.js';
import type { SnapshotManager } from '../snapshot/manager.js';
import type { OwnedDisk } from '../engine/owned-disk.js';
import { prepareTarget } from './move-targets.js';

const beginning = new WeakSet<SnapshotManager>();

/** Asking again for a move that is under way, or that has nothing to do, changes nothing. */
export async function beginImageMove({ keeper, span }: OwnedDisk, request: RequestOf<'moveImage'>): Promise<void> {
  const { disk, entry, history, host, name } = keeper;
  const { datastores, shed } = request;
  checkDatastores(host, datastores);
  const running = findMove(history.current);
  if (running && isAttached(running) && !shed && isSameSet(datastoresOf(running.move), datastores)) return;
  const from = pageMapOf(entry.record);
  // A device or an export has no lock for a copy into it, so it always gives up all its pages.
  const files = disk.parts.image.tryLockRound ? from.parts : [];
  const parts = [
    ...files.filter(({ datastore }) => datastores.includes(datastore)),
    ...datastores.filter((it) => !files.some(({ datastore }) => datastore === it)).map((it) => newPart(host, name, it)),
  ];
  const to = shed
    ? remapPages(from, span?.hottest(shed.from, shed.isForHeat) ?? [], parts[0]!)
    : spreadOver(from, parts, disk.sizeBytes);
  checkFree(keeper, history.current, to);
  checkDatastores(host, datastoresOf(to));
  if (datastoresOf(comparePageMaps(from, to).arriving).length === 0) return;
  if (beginning.has(keeper)) throw refusal(`disk ${name} is being moved`, 'Wait until that has ended');
  beginning.add(keeper);
  const fresh = to.parts.filter(({ image }) => !from.parts.some((it) => it.image === image));
  const list = (now: History, images: readonly string[]): History => {
    checkFree(keeper, now, to);
    const made = to.parts.map((part) => ({ ...part, image: images[fresh.indexOf(part)] ?? part.image }));
    const copy: MirrorCopy = {
      ...{ name: MOVE, disk: name, id: host.env.randomId(), generation: now.generation, ...made[0]! },
      ...{ sizeBytes: disk.sizeBytes, state: 'copying', copiedBytes: 0, isBlank: fresh.length === made.length },
      move: { ...to, parts: made },
    };
    return { ...now, mirrors: [...now.mirrors, copy] };
  };
  const make = async (): Promise<void> => {
    const paths: string[] = [];
    for (const part of fresh) paths.push(await prepareTarget(keeper, from, to, part));
    await makeTargets(keeper, paths, (now) => list(now, paths));
  };
  const making = make().catch(throwUnchanged);
  await keeper.promptly(making.finally(() => beginning.delete(keeper)));
}

/**
 * Makes a move's files, and removes them again unless `list` has put them in the history. It stores no claim in the
 * catalog, since a move is the way out when the catalog's file system is full.
 */
async function makeTargets(
  keeper: SnapshotManager,
  images: string[],
  list: (history: History) => History,
): Promise<void> {
  const { disk, history, host, name } = keeper;
  const wanted = { mark: { disk: name }, images, createdBytes: disk.sizeBytes };
  const made: string[] = [];
  let mayBeListed = false;
  try {
    await takeImages(host, wanted, made);
    await history.change((now) => {
      const listed = list(now);
      mayBeListed = true;
      return listed;
    });
  } catch (error) {
    if (mayBeListed) throw new UnfinishedError(causeOf(error));
    // The next owner may have begun the same move, with a mark that reads the same.
    const discard = (): Promise<void> =>
      discardImages(host, { ...wanted, images: keeper.isOver ? made : images }, made);
    await retryBriefly(host.env.clock, discard).catch(() => {
      throw new UnfinishedError(`${causeOf(error)} The disk is where it was, but ${images.join(' or ')} may be left.`);
    });
    throw error;
  }
}

export async function cancelImageMove(keeper: SnapshotManager): Promise<boolean> {
  let isCancelled = false;
  const cancel = (now: History): History => {
    const move = findMove(now);
    isCancelled = move !== undefined;
    return move ? changeMirror(now, move.id, { state: 'deleting' }) : now;
  };
  await keeper.promptly(keeper.history.change(cancel));
  return isCancelled;
}

/** Waits until no move is under way, and until what the last one left is gone. */
export async function untilImageMoved(keeper: SnapshotManager, onProgress: ProgressListener): Promise<void> {
  const { history, moveSwitch, moveCleanup } = keeper;
  const isCopied = (): boolean => {
    const progress = measureMove(keeper);
    if (progress) onProgress(progress);
    return !progress && !moveSwitch.hasSwitched;
  };
  await keeper.until(isCopied, moveSwitch);
  await keeper.until(() => !history.current.hasVacatedPages, moveCleanup.tasks[1]);
  await keeper
    .until(() => !history.current.stale?.length, moveCleanup.tasks[0])
    .catch((error: unknown) => {
      if (keeper.isOver) throw error;
      throw new ForebayError(
        `the disk is whole, but a file that it no longer needs is left: ${(error as Error).message}`,
      );
    });
}

export function measureMove({
  history,
  pairs,
  moveSwitch,
}: SnapshotManager): Parameters<ProgressListener>[0] | undefined {
  const move = findMove(history.current);
  if (!move) return undefined;
  const savedBytes = history.current.snapshots.reduce((bytes, it) => bytes + it.usedBytes, 0);
  const broughtBytes = move.state === 'current' ? Math.max(savedBytes - moveSwitch.leftBytes, 0) : 0;
  return { doneBytes: pairs.get(move.id)!.copiedBytes + broughtBytes, totalBytes: move.sizeBytes + savedBytes };
}

export function isSameSet(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((it) => b.includes(it));
}

/** A name that is listed as stale would be removed from under the new move. */
function checkFree({ name, moveSwitch }: SnapshotManager, history: History, to: PageMap): void {
  if (findMove(history) ?? moveSwitch.hasSwitched)
    throw refusal(`disk ${name} is being moved`, `Wait, or end that with: forebay disk move ${name} --cancel`);
  if (history.hasVacatedPages || history.stale?.some(({ datastore }) => datastoresOf(to).includes(datastore)))
    throw refusal(`the last move of disk ${name} is still being tidied up`, `See forebay disk show ${name}`);
}
