import type { Progress } from '../util/progress.js';
import type { ImageMoves } from './image-moves.js';
import type { Mirrors } from './mirrors.js';
import type { Restore } from './restore.js';

/**
 * `control.copies`: what the layers above the engine can do with the mirrors, clones, moves and restores of a disk that
 * this host owns. The public methods of its three parts take and return only plain data.
 */
export class CopyControl {
  constructor(
    readonly mirrors: Mirrors,
    readonly moves: ImageMoves,
    readonly restore: Restore,
  ) {}

  /** A move has put its new image in the catalog. Nothing more is destaged until the disk has been opened again. */
  get hasSwitched(): boolean {
    return this.moves.hasSwitched;
  }

  /** The disk is being restored, or is about to be. No request of a client may reach it meanwhile. */
  get isRestoring(): boolean {
    return this.restore.isBarringClients;
  }

  /** How far the move between datastores has got, if one is under way. */
  moveProgress(): Progress | undefined {
    return this.moves.progress();
  }
}
