import { comparePageMaps, datastoresOf, pageMapOf, remapPages, spreadOver, type PageMap } from '../catalog/page-map.js';
import { changeMirror, findMove, isAttached, MOVE, type History, type MirrorCopy } from '../catalog/snapshots.js';
import { sum } from '../rate/share.js';
import type { DiskContext } from '../snapshot/background-work.js';
import { checkDatastores, newPart } from '../storage/new-disk.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { throwUnchanged } from '../util/outcome.js';
import type { Progress, ProgressListener } from '../util/progress.js';
import { refusal } from '../util/refusal.js';
import type { MirrorPairs } from './mirror-pairs.js';
import type { MoveCleanup } from './move-cleanup.js';
import type { MoveSwitch } from './move-switch.js';
import { chooseTargetPath, createTargets } from './move-targets.js';

interface MoveRequest {
  readonly datastores: readonly string[];
  /** Moves only the hottest pages that a spanned disk has in one datastore, to the first of `datastores`. */
  readonly shed?: { readonly from: string; readonly isForHeat: boolean };
}

/** Returns the most written half of the disk's pages in a datastore. A disk that spans no datastores has none. */
export type HottestPages = (datastore: string, isForHeat: boolean) => number[];

interface Needs extends DiskContext {
  readonly hottestPages: HottestPages;
  readonly pairs: Pick<MirrorPairs, 'get'>;
  readonly moveSwitch: Pick<MoveSwitch, 'hasSwitched' | 'leftBytes' | 'failure'>;
  readonly moveCleanup: Pick<MoveCleanup, 'removingFiles' | 'freeingPages'>;
}

/**
 * Begins, awaits and cancels a move of a disk's image between datastores. A move is listed in the history as a copy
 * with the page map that the image is to have. A `MirrorPair` fills that copy, `MoveSwitch` makes it the image, and
 * `MoveCleanup` frees what is left.
 */
export class ImageMoves {
  /** A move's files are being created, and the history does not list it yet. */
  private isBeginning = false;

  constructor(private readonly needs: Needs) {}

  get hasSwitched(): boolean {
    return this.needs.moveSwitch.hasSwitched;
  }

  /** Asking for a move that is under way, or that has no page to move, changes nothing. */
  async begin(request: MoveRequest): Promise<void> {
    const { needs } = this;
    const { entry, history, work } = needs;
    const { datastores, shed } = request;
    checkDatastores(needs, datastores);
    const running = findMove(history.current);
    if (running && isAttached(running) && !shed && isSameSet(datastoresOf(running.move), datastores)) return;
    const from = pageMapOf(entry.record);
    const to = this.planPageMap(from, request);
    this.checkMayBegin(history.current, to);
    checkDatastores(needs, datastoresOf(to));
    if (datastoresOf(comparePageMaps(from, to).arriving).length === 0) return;
    if (this.isBeginning) throw refusal(`disk ${entry.name} is being moved`, 'Wait until that has ended');
    this.isBeginning = true;
    const creating = this.create(from, to).catch(throwUnchanged);
    await work.withinTimeout(creating.finally(() => (this.isBeginning = false)));
  }

  /** Returns whether there was a move to cancel. */
  async cancel(): Promise<boolean> {
    const { history, work } = this.needs;
    let isCancelled = false;
    const cancelled = (now: History): History => {
      const move = findMove(now);
      isCancelled = move !== undefined;
      return move ? changeMirror(now, move.id, { state: 'deleting' }) : now;
    };
    await work.withinTimeout(history.change(cancelled));
    return isCancelled;
  }

  /** Counts the image and the snapshots' difference files, which are copied after it. */
  progress(): Progress | undefined {
    const { history, moveSwitch, pairs } = this.needs;
    const move = findMove(history.current);
    if (!move) return undefined;
    const savedBytes = sum(history.current.snapshots, (it) => it.usedBytes);
    const copiedSavedBytes = move.state === 'current' ? Math.max(savedBytes - moveSwitch.leftBytes, 0) : 0;
    return { doneBytes: pairs.get(move.id)!.copiedBytes + copiedSavedBytes, totalBytes: move.sizeBytes + savedBytes };
  }

  /**
   * Waits until no move is under way and what the last one left has been freed. The switch closes the disk, so this
   * then fails, and the caller waits for the rest on the reopened disk.
   */
  async untilMoved(onProgress: ProgressListener): Promise<void> {
    const { history, moveCleanup, moveSwitch, work } = this.needs;
    const isCopied = (): boolean => {
      const progress = this.progress();
      if (progress) onProgress(progress);
      return !progress && !moveSwitch.hasSwitched;
    };
    await work.until(isCopied, moveSwitch);
    await work.until(() => !history.current.hasVacatedPages, moveCleanup.freeingPages);
    await work
      .until(() => !history.current.stale?.length, moveCleanup.removingFiles)
      .catch((error: unknown) => {
        if (work.isOver) throw error;
        throw new ForebayError(`the disk is whole, but a file that it no longer needs is left: ${errorMessage(error)}`);
      });
  }

  private planPageMap(from: PageMap, { datastores, shed }: MoveRequest): PageMap {
    const { disk, entry, hottestPages } = this.needs;
    // Copying into a part needs that part's lock. A block device or an NBD export has none, so it cannot stay a part.
    const files = disk.parts.image.tryLockRound ? from.parts : [];
    const added = datastores.filter((it) => !files.some(({ datastore }) => datastore === it));
    const parts = [
      ...files.filter(({ datastore }) => datastores.includes(datastore)),
      ...added.map((datastore) => newPart(this.needs, entry.name, datastore)),
    ];
    return shed
      ? remapPages(from, hottestPages(shed.from, shed.isForHeat), parts[0]!)
      : spreadOver(from, parts, disk.sizeBytes);
  }

  /** Creates the files that the new page map adds, and lists the move in the history. */
  private async create(from: PageMap, to: PageMap): Promise<void> {
    const { disk, entry, env } = this.needs;
    const added = to.parts.filter(({ image }) => !from.parts.some((it) => it.image === image));
    const paths: string[] = [];
    for (const part of added) paths.push(await chooseTargetPath(this.needs, from, to, part));
    await createTargets(this.needs, paths, (now) => {
      this.checkMayBegin(now, to);
      const parts = to.parts.map((part) => ({ ...part, image: paths[added.indexOf(part)] ?? part.image }));
      const copy: MirrorCopy = {
        ...{ name: MOVE, disk: entry.name, id: env.randomId(), generation: now.generation, ...parts[0]! },
        ...{ sizeBytes: disk.sizeBytes, state: 'copying', copiedBytes: 0, isBlank: added.length === parts.length },
        move: { ...to, parts },
      };
      return { ...now, mirrors: [...now.mirrors, copy] };
    });
  }

  private checkMayBegin(history: History, to: PageMap): void {
    const { name } = this.needs.entry;
    if (findMove(history) ?? this.hasSwitched)
      throw refusal(`disk ${name} is being moved`, `Wait, or end that with: forebay disk move ${name} --cancel`);
    // The clean-up of the last move would otherwise free pages, or remove files, that the new move has begun to fill.
    if (history.hasVacatedPages || history.stale?.some(({ datastore }) => datastoresOf(to).includes(datastore)))
      throw refusal(`the last move of disk ${name} is still being cleaned up`, `See forebay disk show ${name}`);
  }
}

export function isSameSet(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((it) => b.includes(it));
}
