import type { History, Snapshot } from '../catalog/snapshots.js';

/** What the layers above the engine can do with the snapshots of a disk that this host owns. */
export interface SnapshotControl {
  /** The disk's snapshots and copies as this owner last stored them. */
  readonly history: History;
  /** The earliest time of which a snapshot can still be taken. */
  readonly reachMs: number;
  /** Why some background work on the disk's snapshots or copies keeps failing. */
  readonly failure: string | undefined;
  /** This owner does no more work on snapshots or copies, so a command should go to the next owner. */
  readonly isOver: boolean;
  /** The snapshots with their present sizes, which the catalog gets only now and then. */
  list(): Snapshot[];
}
