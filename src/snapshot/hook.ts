import { pageMapOf } from '../catalog/page-map.js';
import type { DestageHook } from '../destage/hook.js';
import type { Transfer } from '../destage/transfer.js';
import type { LogRecord } from '../log/record.js';
import type { SpaceGate } from '../storage/space-gate.js';
import type { DiskContext } from './background-work.js';
import type { SnapshotCreation } from './creation.js';
import type { DifferenceChain, SaveStep } from './difference-chain.js';
import type { SnapshotStates } from './states.js';

interface Needs extends DiskContext {
  readonly chain: Pick<DifferenceChain, 'preserve'>;
  readonly creation: Pick<SnapshotCreation, 'firstGate'>;
  readonly states: Pick<SnapshotStates, 'task'>;
  readonly spaceGate: SpaceGate;
}

/** What snapshots ask of destaging: no round crosses a snapshot, and what a round will overwrite is saved first. */
export class SnapshotHook implements DestageHook {
  constructor(private readonly needs: Needs) {}

  get needsRounds(): boolean {
    return this.needs.history.current.snapshots.length > 0;
  }

  endOfRound({ sequence }: LogRecord): number {
    const { creation, history } = this.needs;
    // Once the history is closed, the catalog may hold a snapshot that this owner does not know of, so no round begins.
    if (history.isClosed) return sequence;
    let end = creation.firstGate;
    for (const it of history.current.snapshots) {
      // The records after a split must reach the mirror if the split is called off, and must not if it is committed.
      const isUndecidedSplit = it.isPending && it.splits !== undefined && !it.isDeleting;
      if (isUndecidedSplit) end = Math.min(end, it.state === 'staged' ? it.sequence : sequence);
      else if (it.state === 'staged' && it.sequence > sequence) end = Math.min(end, it.sequence);
    }
    return end;
  }

  async beforeRound({ sequence, operations }: Transfer): Promise<SaveStep> {
    const { chain, disk, entry, spaceGate } = this.needs;
    const { failure, isOutOfSpace } = disk.destager;
    if (isOutOfSpace) await spaceGate.pass(pageMapOf(entry.record).parts, failure);
    return chain.preserve(sequence, operations);
  }

  advanced(): void {
    if (this.needsRounds) this.needs.states.task.wake();
  }
}
