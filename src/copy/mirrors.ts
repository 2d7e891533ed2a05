import { pageMapOf, unspanned } from '../catalog/page-map.js';
import {
  changeMirror,
  MOST_MIRRORS,
  withoutMirror,
  type History,
  type MirrorCopy,
  type Snapshot,
} from '../catalog/snapshots.js';
import type { DiskContext } from '../snapshot/background-work.js';
import type { SnapshotStates } from '../snapshot/states.js';
import { checkRoomToPreallocate, isPreallocated } from '../storage/allocation.js';
import { settleClaim, withClaim } from '../storage/claims.js';
import { checkPathIsFree } from '../storage/image-files.js';
import { checkRoomForDisk, newPart, resolvePart } from '../storage/new-disk.js';
import { ForebayError, ignore } from '../util/errors.js';
import { throwUnchanged } from '../util/outcome.js';
import type { ProgressListener } from '../util/progress.js';
import { refusal } from '../util/refusal.js';
import type { MirrorPairs } from './mirror-pairs.js';
import type { Returned } from './restore.js';

/** `disk` is the name that the copy gets as a disk of its own. */
type WantedCopy = Pick<MirrorCopy, 'name' | 'disk' | 'datastore'>;

interface Needs extends DiskContext {
  readonly pairs: Pick<MirrorPairs, 'get'>;
  readonly states: Pick<SnapshotStates, 'task'>;
}

/** Adds, rejoins and deletes a disk's mirrors and clones. It changes the history, and a `MirrorPair` does the rest. */
export class Mirrors {
  constructor(private readonly needs: Needs) {}

  /** The copies with their present progress, and by their ids the reasons why work on them keeps failing. */
  list(): { mirrors: MirrorCopy[]; errors: Record<string, string | undefined> } {
    const { history, pairs } = this.needs;
    const { mirrors } = history.current;
    return {
      mirrors: mirrors.map((it) => ({ ...it, copiedBytes: pairs.get(it.id)!.copiedBytes })),
      errors: Object.fromEntries(mirrors.map(({ id }) => [id, pairs.get(id)!.task.failure?.message])),
    };
  }

  find(name: string): MirrorCopy {
    const { entry, history } = this.needs;
    const found = history.current.mirrors.find((it) => it.name === name);
    if (found) return found;
    throw new ForebayError(
      `disk ${entry.name} has no mirror named ${name}. List the mirrors with: forebay mirror list`,
    );
  }

  /**
   * Creates a copy's empty image and lists it in the history.
   * @param cloned makes it a clone of this snapshot
   */
  async add(wanted: WantedCopy, cloned?: Snapshot): Promise<void> {
    const { needs } = this;
    const { disk, entry, env, history, work } = needs;
    const { sizeBytes } = cloned ?? disk;
    const part = newPart(needs, wanted.disk, wanted.datastore);
    this.checkMayAdd(history.current, wanted, cloned);
    const withCopy = (now: History, image: string): History => {
      this.checkMayAdd(now, wanted, cloned);
      const generation = now.generation + 1;
      const copy: MirrorCopy = {
        ...wanted,
        ...{ id: env.randomId(), generation, image, sizeBytes, copiedBytes: 0, isBlank: true, state: 'copying' },
        ...(cloned && { until: cloned.id, isClone: true }),
      };
      return { ...now, generation, mirrors: [...now.mirrors, copy] };
    };
    const create = async (): Promise<void> => {
      const { image } = await resolvePart(needs, part);
      const checkStorage = async (): Promise<void> => {
        await checkRoomForDisk(needs, wanted.disk);
        await checkPathIsFree(needs, image);
        if (await isPreallocated(needs, pageMapOf(entry.record), disk.sizeBytes))
          await checkRoomToPreallocate(needs, unspanned({ ...part, image }), sizeBytes);
      };
      const claim = { mark: { disk: wanted.disk, source: entry.name }, images: [image], createdBytes: sizeBytes };
      await withClaim(needs, claim, checkStorage, () => history.change((now) => withCopy(now, image)));
    };
    await work.withinTimeout(create().catch(throwUnchanged));
  }

  /** Waits until a copy has reached the state that it is on its way to: it is current, is a disk, or is gone. */
  async untilSettled(name: string, onProgress: ProgressListener): Promise<void> {
    const { history, pairs, states, work } = this.needs;
    const id = history.current.mirrors.find((it) => it.name === name)?.id;
    if (id === undefined) return;
    const isSplitPending = (): boolean => history.current.snapshots.some((it) => it.splits === id && it.isPending);
    await work.until(() => !isSplitPending(), states.task);
    await work.until(() => {
      const { state = 'split', until, sizeBytes = 0 } = history.mirror(id) ?? {};
      if (state === 'copying') onProgress({ doneBytes: pairs.get(id)!.copiedBytes, totalBytes: sizeBytes });
      return state === 'split' || (state === 'current' && !until);
    }, pairs.get(id)?.task);
  }

  /** Makes a split copy a mirror again, once it has stopped being a disk. It gets a new id for its next split. */
  rejoin({ id, name }: MirrorCopy, returned: Returned): Promise<void> {
    const { disk, env, history, work } = this.needs;
    const rejoined = (now: History): History => {
      const { state, base } = history.mirror(id) ?? {};
      if (state !== 'split') throw new ForebayError(`mirror ${name} has changed meanwhile. See forebay mirror list.`);
      const generation = now.generation + 1;
      const fields = { id: env.randomId(), generation, sizeBytes: disk.sizeBytes, copiedBytes: 0, isBlank: false };
      // With a base, only the blocks that this disk has written since that snapshot are copied.
      const start = { state: 'copying', base: returned === 'as split' ? base : undefined } as const;
      return changeMirror({ ...now, generation }, id, { ...fields, ...start });
    };
    return work.withinTimeout(history.change(rejoined));
  }

  /** Deletes a mirror and its image. A copy that has been split is only taken off the list, and stays a disk. */
  async delete(name: string): Promise<void> {
    const { history, pairs, work } = this.needs;
    const { disk, id } = this.find(name);
    const deleted = (now: History): History => {
      const { state, until, isClone } = history.mirror(id) ?? {};
      if (state === 'splitting' || (until && !isClone && state === 'current'))
        throw refusal(`mirror ${name} is being split`, 'Wait until that has ended');
      return state === 'split'
        ? withoutMirror(now, id)
        : changeMirror(now, id, { state: 'deleting', base: undefined, until: undefined });
    };
    await work.withinTimeout(history.change(deleted));
    await work.until(() => !history.mirror(id), pairs.get(id)?.task);
    await settleClaim(this.needs, disk).catch(ignore);
  }

  private checkMayAdd({ mirrors }: History, wanted: WantedCopy, cloned: Snapshot | undefined): void {
    const { entry, history } = this.needs;
    if (mirrors.some(({ name, disk }) => name === wanted.name || disk === wanted.disk))
      throw refusal(`disk ${entry.name} has a copy named ${wanted.name}`, 'Choose another name');
    if (mirrors.filter((it) => !it.move).length >= MOST_MIRRORS)
      throw refusal(`disk ${entry.name} has ${MOST_MIRRORS} mirrors, and can have no more`, 'Delete one first');
    if (cloned && !history.snapshot(cloned.id))
      throw refusal(`snapshot ${entry.name}@${cloned.name} was deleted meanwhile`, 'Choose another');
  }
}
