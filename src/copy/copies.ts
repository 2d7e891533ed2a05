/**
 * The copies of one disk that this host owns. Four features share one way of copying, `page-copier.ts`:
 *
 * - A mirror is a second image, which is filled and then gets every destage round (`mirrors.ts`, `mirror-pair.ts`).
 *   Splitting it makes it a disk of its own (`register-copy.ts`).
 * - A clone is a mirror that is filled from a snapshot and split at once.
 * - A move is a mirror that replaces the image (`image-moves.ts`, `move-switch.ts`, `move-cleanup.ts`).
 * - A restore copies a snapshot back onto the disk itself (`restore.ts`).
 *
 * The first three are all listed in the history's `mirrors`.
 */
import type { SharedState } from '../catalog/record.js';
import type { Snapshots } from '../snapshot/snapshots.js';
import type { StorageContext } from '../storage/context.js';
import { CopyControl } from './control.js';
import { ImageMoves, type HottestPages } from './image-moves.js';
import { MirrorPairs } from './mirror-pairs.js';
import { Mirrors } from './mirrors.js';
import { MoveCleanup } from './move-cleanup.js';
import { MoveSwitch } from './move-switch.js';
import { Restore } from './restore.js';

interface Needs extends Pick<StorageContext, 'storage' | 'images'> {
  readonly config: StorageContext['config'] & { readonly datastores: object };
  readonly counts: { moves: number };
  /** Returns the disk's settings as they are now. */
  readonly settings: () => SharedState;
  readonly hottestPages: HottestPages;
}

/** Builds the parts. Their tasks start and stop with those of the disk's snapshots. */
export class Copies {
  readonly control: CopyControl;
  readonly hook: MirrorPairs;
  private readonly moveSwitch: MoveSwitch;

  constructor(
    { config, storage, images, counts, settings, hottestPages }: Needs,
    { open, chain, creation, past, states, views }: Snapshots,
  ) {
    const withFiles = { ...open, config, storage, images };
    const restore = new Restore({ ...open, creation, past, views });
    const pairs = (this.hook = new MirrorPairs({ ...withFiles, settings, views }));
    const moveSwitch = (this.moveSwitch = new MoveSwitch({ ...open, storage, images, counts, chain, creation, pairs }));
    const moveCleanup = new MoveCleanup({ ...withFiles, moveSwitch });
    const moves = new ImageMoves({ ...withFiles, hottestPages, pairs, moveSwitch, moveCleanup });
    const mirrors = new Mirrors({ ...withFiles, pairs, states });
    this.control = new CopyControl(mirrors, moves, restore);
  }

  /** Resolves once no more calls are made to the copies' files. */
  async close(): Promise<void> {
    await Promise.allSettled([this.moveSwitch.close(), this.hook.close()]);
  }
}
