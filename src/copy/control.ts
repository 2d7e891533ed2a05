import type { MirrorCopy, Snapshot } from '../catalog/snapshots.js';
import type { Progress, ProgressListener } from '../util/progress.js';
import type { ImageMoves, MoveRequest } from './image-moves.js';
import type { MeasuredCopies, Mirrors, WantedCopy } from './mirrors.js';
import type { Restore, Returned } from './restore.js';

/**
 * `control.copies`: what the layers above the engine can do with the mirrors, clones, moves and restores of a disk that
 * this host owns. It takes and returns only plain data. The methods that it calls say more.
 */
export class CopyControl {
  constructor(
    private readonly mirrors: Mirrors,
    private readonly moves: ImageMoves,
    private readonly restore: Restore,
  ) {}

  /** A move has put its new image in the catalog. Nothing more is destaged until the disk has been opened again. */
  get hasSwitched(): boolean {
    return this.moves.hasSwitched;
  }

  /** The disk is being restored, or is about to be. No request of a client may reach it meanwhile. */
  get isRestoring(): boolean {
    return this.restore.isBarringClients;
  }

  list(): MeasuredCopies {
    return this.mirrors.list();
  }

  findMirror(name: string): MirrorCopy {
    return this.mirrors.find(name);
  }

  /** Begins a mirror, or with `cloned` a clone of that snapshot. */
  add(wanted: WantedCopy, cloned?: Snapshot): Promise<void> {
    return this.mirrors.add(wanted, cloned);
  }

  untilSettled(name: string, onProgress: ProgressListener): Promise<void> {
    return this.mirrors.untilSettled(name, onProgress);
  }

  rejoin(mirror: MirrorCopy, returned: Returned): Promise<void> {
    return this.mirrors.rejoin(mirror, returned);
  }

  deleteMirror(name: string): Promise<void> {
    return this.mirrors.delete(name);
  }

  beginMove(request: MoveRequest): Promise<void> {
    return this.moves.begin(request);
  }

  cancelMove(): Promise<boolean> {
    return this.moves.cancel();
  }

  /** How far the move between datastores has got, if one is under way. */
  moveProgress(): Progress | undefined {
    return this.moves.progress();
  }

  untilMoved(onProgress: ProgressListener): Promise<void> {
    return this.moves.untilMoved(onProgress);
  }

  beginRestore(to: Snapshot): Promise<string> {
    return this.restore.begin(to);
  }

  untilRestored(onProgress: ProgressListener): Promise<void> {
    return this.restore.untilRestored(onProgress);
  }

  barClients(): Promise<void> {
    return this.restore.barClients();
  }

  admitClients(): void {
    this.restore.admitClients();
  }

  revertToSplit(mayDiscard: boolean, onProgress: ProgressListener): Promise<Returned | undefined> {
    return this.restore.revertToSplit(mayDiscard, onProgress);
  }
}
