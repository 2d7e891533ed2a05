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
import type { Snapshots } from '../snapshot/snapshots.js';
import { CopyControl } from './control.js';
import { ImageMoves, type HottestPages } from './image-moves.js';
import { MirrorPairs } from './mirror-pairs.js';
import { Mirrors } from './mirrors.js';
import { MoveCleanup } from './move-cleanup.js';
import { MoveSwitch } from './move-switch.js';
import { Restore } from './restore.js';

/** Builds the parts. Their tasks start and stop with those of the disk's snapshots. */
export class Copies {
  readonly control: CopyControl;
  readonly hook: MirrorPairs;
  private readonly moveSwitch: MoveSwitch;

  constructor(snapshots: Snapshots, counts: { moves: number }, hottestPages: HottestPages) {
    const { context: open, chain, creation, past, states, views } = snapshots;
    const restore = new Restore({ ...open, creation, past, views });
    const pairs = (this.hook = new MirrorPairs({ ...open, views }));
    const moveSwitch = (this.moveSwitch = new MoveSwitch({ ...open, counts, chain, creation, pairs }));
    const moveCleanup = new MoveCleanup({ ...open, moveSwitch });
    const moves = new ImageMoves({ ...open, hottestPages, pairs, moveSwitch, moveCleanup });
    this.control = new CopyControl(new Mirrors({ ...open, pairs, states }), moves, restore);
  }

  /** Resolves once no more calls are made to the copies' files. */
  async close(): Promise<void> {
    await Promise.allSettled([this.moveSwitch.close(), this.hook.close()]);
  }
}
